//! Makes the C library give large blocks back to the kernel.

/// Blocks this large get a mapping of their own.
#[cfg(target_env = "gnu")]
const LARGE: libc::c_int = 256 << 10;

/// Left alone, glibc raises its threshold to the largest block yet freed. From then on each of sled's databases
/// clears megabytes of tables that it never uses, and each thread's heap stays as large as it has ever been.
pub(super) fn fix_threshold() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes two integers, and changes only where later blocks come from.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE);
    }
}

#[cfg(test)]
#[cfg(target_env = "gnu")]
mod tests {
    use std::fs::File;
    use std::hint::black_box;
    use std::os::unix::fs::FileExt;

    fn is_resident(address: usize) -> bool {
        let (mut entry, page) = ([0; 8], nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE));
        let offset = address as u64 / page.unwrap().unwrap() as u64 * 8;
        File::open("/proc/self/pagemap").unwrap().read_exact_at(&mut entry, offset).unwrap();
        u64::from_ne_bytes(entry) >> 63 == 1
    }

    #[test]
    fn a_large_block_of_zeros_takes_no_memory_however_many_came_before() {
        const SIZE: usize = 24 << 20;
        super::fix_threshold();
        for _ in 0..3 {
            let mut block = black_box(vec![0u8; SIZE]);
            let middle = block.as_ptr().addr() + SIZE / 2;
            assert!(!is_resident(middle));
            black_box(&mut block)[SIZE / 2] = 1;
            assert!(is_resident(middle));
        }
    }
}
