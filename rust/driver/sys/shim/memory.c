// SPDX-License-Identifier: GPL-2.0

/* Allocation, pages, zones and reclaim. */

notrace unsigned int rcache_memalloc_noio_save(void)
{
	return memalloc_noio_save();
}

notrace void rcache_memalloc_noio_restore(unsigned int flags)
{
	memalloc_noio_restore(flags);
}

void *rcache_kvmalloc(size_t size, gfp_t gfp)
{
	return kvmalloc(size, gfp);
}

struct kmem_cache *rcache_kmem_cache_create(const char *name, unsigned int size,
					    unsigned int align)
{
	return kmem_cache_create(name, size, align, 0, NULL);
}

void *rcache_kmem_cache_alloc(struct kmem_cache *cache, gfp_t gfp)
{
	return kmem_cache_alloc(cache, gfp);
}

bool rcache_is_slab(const void *address)
{
	return virt_addr_valid(address) && PageSlab(virt_to_head_page(address));
}

void *rcache_page_address(const struct page *page)
{
	return page_address(page);
}

struct page *rcache_zero_page(void)
{
	return ZERO_PAGE(0);
}

/*
 * The functions that take a node or a CPU accept any number, even one that
 * names no online node or possible CPU.
 */

static bool is_node(unsigned int node)
{
	return node < nr_node_ids && node_online(node);
}

unsigned int rcache_nr_node_ids(void)
{
	return nr_node_ids;
}

unsigned int rcache_node_near(unsigned int cpu)
{
	int node = cpu < nr_cpu_ids && cpu_possible(cpu) ? cpu_to_mem(cpu) : NUMA_NO_NODE;

	return is_node(node) ? node : first_online_node;
}

struct page *rcache_alloc_page_on(unsigned int node, gfp_t flags)
{
	return alloc_pages_node(is_node(node) ? node : NUMA_NO_NODE, flags, 0);
}

void rcache_count_reclaimable(unsigned int node, long change)
{
	if (is_node(node))
		mod_node_page_state(NODE_DATA(node), NR_KERNEL_MISC_RECLAIMABLE, change);
}

struct rcache_zone_counts {
	unsigned long managed, high_watermark, free, free_cma, file, write_pending;
	bool is_movable;
};

bool rcache_zone_counts(unsigned int node, unsigned int index, struct rcache_zone_counts *counts)
{
	struct zone *zone;

	if (!is_node(node) || index > ZONE_MOVABLE)
		return false;
	zone = &NODE_DATA(node)->node_zones[index];
	*counts = (struct rcache_zone_counts) {
		.managed = zone_managed_pages(zone),
		.high_watermark = high_wmark_pages(zone),
		.free = zone_page_state(zone, NR_FREE_PAGES),
		.free_cma = zone_page_state(zone, NR_FREE_CMA_PAGES),
		.file = zone_page_state(zone, NR_ZONE_INACTIVE_FILE) +
			zone_page_state(zone, NR_ZONE_ACTIVE_FILE),
		.write_pending = zone_page_state(zone, NR_ZONE_WRITE_PENDING),
		.is_movable = index == ZONE_MOVABLE,
	};
	return true;
}

unsigned int rcache_gfp_zone(gfp_t flags)
{
	return gfp_zone(flags);
}

int rcache_page_to_nid(const struct page *page)
{
	return page_to_nid(page);
}

unsigned long rcache_page_to_pfn(const struct page *page)
{
	return page_to_pfn(page);
}

struct page *rcache_pfn_to_page(unsigned long number)
{
	return pfn_to_page(number);
}

/* The number of file pages that were read again after their eviction. */
unsigned long rcache_file_refaults(void)
{
	return global_node_page_state(WORKINGSET_REFAULT_FILE);
}

/*
 * The number of refaulted file pages that were part of a working set when they
 * were evicted. WORKINGSET_ACTIVATE_FILE will not do: the multi-generational
 * LRU of Linux 6.12 counts every page of a repeated stream there.
 */
unsigned long rcache_working_set_refaults(void)
{
	return global_node_page_state(WORKINGSET_RESTORE_FILE);
}

/*
 * Whether the page is under buffered I/O. The pages of direct I/O are
 * anonymous, shmem or hugetlb pages, or file pages that it has pinned.
 */
notrace bool rcache_in_page_cache(struct page *page)
{
	struct folio *folio = page_folio(page);

	return !folio_test_swapbacked(folio) && folio_mapping(folio) &&
	       !folio_test_hugetlb(folio) && !folio_maybe_dma_pinned(folio);
}

/* Whether the page's memory cgroup, or one above it, has at most limit >> shift left. */
bool rcache_memcg_near_limit(struct page *page, unsigned int shift)
{
	bool near = false;
#ifdef CONFIG_MEMCG
	struct mem_cgroup *memcg;

	rcu_read_lock();
	for (memcg = folio_memcg(page_folio(page)); memcg && !near; memcg = parent_mem_cgroup(memcg)) {
		unsigned long limit = min(READ_ONCE(memcg->memory.high), READ_ONCE(memcg->memory.max));

		near = page_counter_read(&memcg->memory) >= limit - (limit >> shift);
	}
	rcu_read_unlock();
#endif
	return near;
}

bool rcache_is_reclaiming(void)
{
	return current->reclaim_state;
}

unsigned long rcache_totalram_pages(void)
{
	return totalram_pages();
}

void rcache_account_reclaimed_pages(unsigned long pages)
{
	mm_account_reclaimed_pages(pages);
}
