//! How much memory this process may have before it is killed.

use std::path::Path;

/// The least of the host's memory and the limits of our cgroup and its parents.
pub fn available() -> u64 {
    let host = rustix::system::sysinfo();
    let mut least = (host.totalram as u64).saturating_mul(host.mem_unit.into());
    for line in std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default().lines() {
        let (root, files, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", &["memory.max", "memory.high"][..], group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                ("/sys/fs/cgroup/memory", &["memory.limit_in_bytes"][..], group)
            }
            _ => continue,
        };
        // A container may see its own group at the root, under a path that only the host has.
        for folder in Path::new(group.trim_start_matches('/')).ancestors() {
            for file in files {
                let text = std::fs::read_to_string(Path::new(root).join(folder).join(file)).unwrap_or_default();
                least = least.min(text.trim().parse().unwrap_or(u64::MAX));
            }
        }
    }
    least
}

/// Whether memory that is reserved and never touched costs nothing.
pub fn has_address_space_to_spare() -> bool {
    let overcommit = std::fs::read_to_string("/proc/sys/vm/overcommit_memory").unwrap_or_default();
    let is_capped = rustix::process::getrlimit(rustix::process::Resource::As).current.is_some();
    usize::BITS >= 64 && overcommit.trim() != "2" && !is_capped
}
