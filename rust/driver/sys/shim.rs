// SPDX-License-Identifier: GPL-2.0

//! Declares what the kernel's bindings lack: the contents of `shim.c`, and a few functions that the kernel
//! exports.
//!
//! A function `rcache_NAME` that wraps the kernel's `NAME` has the same contract as that. The others are
//! described at their definitions in `shim/`.

use kernel::bindings::{
    bio, blk_features_t, blk_mode_t, blk_status_t, block_device, delayed_work, gendisk, gfp_t,
    hd_geometry, io_comp_batch, kmem_cache, lock_class_key, module, mutex, notifier_block, page,
    queue_limits, request, request_queue, spinlock_t, task_struct, work_func_t, work_struct,
    workqueue_struct,
};
use kernel::ffi::{c_char, c_int, c_void};

/// The page counts of one memory zone. The layout is that of `struct rcache_zone_counts` in `shim/memory.c`.
#[derive(Default)]
#[repr(C)]
pub(crate) struct ZoneCounts {
    pub(crate) managed: usize,
    pub(crate) high_watermark: usize,
    pub(crate) free: usize,
    pub(crate) free_cma: usize,
    pub(crate) file: usize,
    pub(crate) write_pending: usize,
    pub(crate) is_movable: bool,
}

// Some of the kernel's structures contain empty structures, which this lint reports as not FFI-safe.
#[allow(improper_ctypes)]
unsafe extern "C" {
    pub(crate) safe static RCACHE_GFP_NOIO_NORETRY: gfp_t;
    pub(crate) safe static RCACHE_GFP_NOMEMALLOC: gfp_t;
    pub(crate) safe static RCACHE_GFP_RETRY_MAYFAIL: gfp_t;
    pub(crate) safe static RCACHE_GFP_HUGETLB: gfp_t;
    pub(crate) safe static RCACHE_SHRINKER_NUMA_AWARE: u32;
    pub(crate) safe static RCACHE_THREAD_SIZE: usize;
    pub(crate) safe static RCACHE_IOPRIO_NORMAL: u16;
    pub(crate) safe static RCACHE_IOPRIO_IDLE: u16;
    pub(crate) safe static RCACHE_STS_AGAIN: blk_status_t;
    pub(crate) safe static RCACHE_STS_NOTSUPP: blk_status_t;
    pub(crate) safe static RCACHE_OPEN_READ: blk_mode_t;
    pub(crate) safe static RCACHE_OPEN_WRITE: blk_mode_t;
    pub(crate) safe static RCACHE_FEAT_VOLATILE_CACHE: blk_features_t;
    pub(crate) safe static RCACHE_FEAT_STABLE_WRITES: blk_features_t;
    pub(crate) safe static RCACHE_FEAT_ATOMIC_WRITES: blk_features_t;
    pub(crate) safe static RCACHE_FEAT_PARITY: blk_features_t;
    pub(crate) safe static RCACHE_FEAT_MEDIUM: blk_features_t;

    pub(crate) fn rcache_section_enter() -> u32;
    pub(crate) fn rcache_section_leave();
    pub(crate) safe fn rcache_irqs_off() -> bool;
    pub(crate) safe fn rcache_raw_cpu() -> u32;
    pub(crate) fn rcache_spin_lock_bh(lock: *mut spinlock_t);
    pub(crate) fn rcache_spin_unlock_bh(lock: *mut spinlock_t);
    pub(crate) fn rcache_spin_lock_irqsave(lock: *mut spinlock_t) -> usize;
    pub(crate) fn rcache_spin_unlock_irqrestore(lock: *mut spinlock_t, flags: usize);
    pub(crate) safe fn rcache_stack_left() -> usize;
    pub(crate) safe fn rcache_nr_cpu_ids() -> u32;
    pub(crate) safe fn rcache_cond_resched();
    pub(crate) fn rcache_set_current_state(state: u32);
    pub(crate) fn rcache_get_task_struct(task: *mut task_struct);
    pub(crate) fn rcache_alloc_workqueue(
        name: *const c_char,
        flags: u32,
        max_active: c_int,
    ) -> *mut workqueue_struct;
    pub(crate) fn rcache_init_work(work: *mut work_struct, func: work_func_t);
    pub(crate) fn rcache_init_bh_work(work: *mut work_struct, func: work_func_t);
    pub(crate) fn rcache_init_send_work(work: *mut work_struct, func: work_func_t);
    pub(crate) fn rcache_init_deferrable_work(work: *mut delayed_work, func: work_func_t);
    pub(crate) fn rcache_spin_lock_init(lock: *mut spinlock_t);
    pub(crate) fn rcache_irq_lock_init(lock: *mut spinlock_t);
    pub(crate) fn rcache_lockdep_set_subclass(lock: *mut mutex, subclass: u32);
    pub(crate) fn rcache_lockdep_register_key(key: *mut lock_class_key);
    pub(crate) fn rcache_lockdep_unregister_key(key: *mut lock_class_key);
    pub(crate) fn rcache_lockdep_set_queue_classes(
        queue: *mut request_queue,
        keys: *mut lock_class_key,
    );
    pub(crate) fn rcache_synchronize_rcu_tasks();

    pub(crate) fn rcache_register_pm_notifier(block: *mut notifier_block) -> c_int;
    pub(crate) fn rcache_unregister_pm_notifier(block: *mut notifier_block) -> c_int;
    pub(crate) safe fn rcache_notifier_from_errno(errno: c_int) -> c_int;

    pub(crate) safe fn rcache_memalloc_noio_save() -> u32;
    pub(crate) safe fn rcache_memalloc_noio_restore(flags: u32);
    pub(crate) safe fn rcache_kvmalloc(size: usize, gfp: gfp_t) -> *mut c_void;
    pub(crate) fn rcache_kmem_cache_create(
        name: *const c_char,
        size: u32,
        align: u32,
    ) -> *mut kmem_cache;
    pub(crate) fn rcache_kmem_cache_alloc(cache: *mut kmem_cache, gfp: gfp_t) -> *mut c_void;
    #[cfg(not(CONFIG_X86_64))]
    pub(crate) fn rcache_page_address(page: *const page) -> *mut c_void;
    pub(crate) safe fn rcache_zero_page() -> *mut page;
    pub(crate) safe fn rcache_nr_node_ids() -> u32;
    pub(crate) safe fn rcache_node_near(cpu: u32) -> u32;
    pub(crate) safe fn rcache_alloc_page_on(node: u32, flags: gfp_t) -> *mut page;
    pub(crate) fn rcache_page_to_nid(page: *const page) -> c_int;
    pub(crate) fn rcache_page_to_pfn(page: *const page) -> usize;
    pub(crate) fn rcache_pfn_to_page(number: usize) -> *mut page;
    pub(crate) safe fn rcache_count_reclaimable(node: u32, change: isize);
    pub(crate) safe fn rcache_zone_counts(node: u32, index: u32, counts: &mut ZoneCounts) -> bool;
    pub(crate) safe fn rcache_gfp_zone(flags: gfp_t) -> u32;
    pub(crate) safe fn rcache_file_refaults() -> usize;
    pub(crate) safe fn rcache_working_set_refaults() -> usize;
    pub(crate) fn rcache_in_page_cache(page: *mut page) -> bool;
    pub(crate) fn rcache_is_slab(address: *const c_void) -> bool;
    pub(crate) fn rcache_memcg_near_limit(page: *mut page, shift: u32) -> bool;
    pub(crate) safe fn rcache_is_reclaiming() -> bool;
    pub(crate) fn register_oom_notifier(block: *mut notifier_block) -> c_int;
    pub(crate) fn unregister_oom_notifier(block: *mut notifier_block) -> c_int;
    pub(crate) safe fn rcache_totalram_pages() -> usize;
    pub(crate) safe fn rcache_account_reclaimed_pages(pages: usize);

    pub(crate) fn rcache_add_to_batch(rq: *mut request, batch: *mut io_comp_batch) -> bool;
    pub(crate) fn rcache_set_plug_aside();
    pub(crate) fn rcache_bdev_nowait(bdev: *mut block_device) -> bool;
    pub(crate) fn rcache_bio_set_dev(bio: *mut bio, bdev: *mut block_device, owner: *mut bio);
    pub(crate) fn rcache_bio_cgroup(bio: *mut bio) -> *const c_void;
    pub(crate) fn rcache_bio_in_cgroup(bio: *mut bio) -> bool;
    pub(crate) fn rcache_has_cgroup_policy(queue: *mut request_queue) -> bool;
    pub(crate) fn rcache_set_block_size(queue: *mut request_queue, bytes: u32);
    pub(crate) fn rcache_changed_sectors(bdev: *mut block_device) -> usize;
    pub(crate) fn rcache_listen_to_uevents(
        ready: unsafe extern "C" fn(*mut c_void),
        data: *mut c_void,
    ) -> *mut c_void;
    pub(crate) fn rcache_drain_socket(socket: *mut c_void) -> *mut c_void;
    pub(crate) fn rcache_close_socket(socket: *mut c_void);
    pub(crate) fn rcache_has_throttle(bdev: *mut block_device) -> bool;
    pub(crate) safe fn rcache_task_ioprio() -> c_int;
    pub(crate) fn rcache_flush_dcache(bio: *mut bio);
    pub(crate) fn rcache_bdev_read_only(bdev: *mut block_device) -> bool;
    pub(crate) fn rcache_bdev_is_zoned(bdev: *mut block_device) -> bool;
    pub(crate) fn rcache_bdev_write_cache(bdev: *mut block_device) -> bool;
    pub(crate) fn rcache_bdev_stable_writes(bdev: *mut block_device) -> bool;
    pub(crate) fn rcache_find_part(disk: *mut gendisk, index: &mut usize) -> *mut block_device;
    pub(crate) fn rcache_getgeo(disk: *mut gendisk, geometry: *mut hd_geometry) -> c_int;
    pub(crate) fn rcache_getgeo_disk(argument: *mut c_void) -> *mut gendisk;
    pub(crate) safe fn rcache_unmap_limit(limits: &mut queue_limits) -> Option<&mut u32>;
    pub(crate) fn rcache_add_unthrottled_disk(disk: *mut gendisk) -> c_int;
    pub(crate) fn rcache_link_disk_holder(bdev: *mut block_device, disk: *mut gendisk) -> c_int;
    pub(crate) fn rcache_unlink_disk_holder(bdev: *mut block_device, disk: *mut gendisk);
    pub(crate) fn rcache_drop_flushes(queue: *mut request_queue, drop: bool) -> bool;
    pub(crate) fn rcache_need_partition_scan(disk: *mut gendisk);

    pub(crate) fn rcache_pr_register(
        bdev: *mut block_device,
        old: u64,
        new: u64,
        flags: u32,
    ) -> c_int;
    pub(crate) fn rcache_pr_reserve(bdev: *mut block_device, key: u64, kind: u32) -> c_int;
    pub(crate) fn rcache_pr_release(bdev: *mut block_device, key: u64, kind: u32) -> c_int;
    pub(crate) fn rcache_pr_preempt(
        bdev: *mut block_device,
        key: u64,
        victim: u64,
        kind: u32,
        abort: bool,
    ) -> c_int;
    pub(crate) fn rcache_pr_read_keys(bdev: *mut block_device, keys: *mut c_void) -> c_int;
    pub(crate) fn rcache_pr_read_reservation(
        bdev: *mut block_device,
        key: &mut u64,
        kind: &mut u32,
    ) -> c_int;
    pub(crate) fn rcache_bdev_quiesced(bdev: *mut block_device) -> bool;
    pub(crate) fn rcache_scsi_init_request(rq: *mut request, cdb: *const u8, length: u16);
    pub(crate) fn rcache_scsi_result(rq: *mut request, sense: *mut u8, length: usize) -> c_int;

    pub(crate) static mut __this_module: module;
    pub(crate) fn set_task_ioprio(task: *mut task_struct, ioprio: c_int) -> c_int;
    pub(crate) fn crc32c(crc: u32, data: *const c_void, len: usize) -> u32;
    pub(crate) fn register_reboot_notifier(block: *mut notifier_block) -> c_int;
    pub(crate) fn unregister_reboot_notifier(block: *mut notifier_block) -> c_int;
}
