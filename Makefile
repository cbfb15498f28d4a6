.PHONY: demo build test compat lint bench

# ARGS goes to the command, as in: make demo ARGS='--to localhost:3000'
demo:
	@scripts/install-tools.sh build
	cargo run --locked -- demo $(ARGS)

build:
	@scripts/install-tools.sh build
	cargo build --locked --release

# The tests mostly wait, so more of them run at once than there may be cores.
test:
	@scripts/install-tools.sh build test
	cargo test --locked --no-fail-fast -- --test-threads 4 $(ARGS)

# Today's binary beside each released one, and on what that one stored.
compat:
	@scripts/install-tools.sh build test
	scripts/compat.sh $(ARGS)

lint:
	@scripts/install-tools.sh build lint
	cargo fmt --check
	cargo clippy --locked --all-targets -- --deny warnings
	shellcheck .ci/run docker/*.sh scripts/*.sh tests/scripts/*.sh
	target/tools/venv/bin/ruff check benches tests
	target/tools/venv/bin/ruff format --check benches tests
	target/tools/venv/bin/mypy benches

bench: build
	@scripts/install-tools.sh bench
	python3 benches/run.py $(ARGS)
