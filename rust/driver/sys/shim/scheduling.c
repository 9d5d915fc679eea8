// SPDX-License-Identifier: GPL-2.0

/* Sections, locks, tasks and workqueues. */

notrace unsigned int rcache_section_enter(void)
{
	local_bh_disable();
	return smp_processor_id();
}

notrace void rcache_section_leave(void)
{
	local_bh_enable();
}

notrace bool rcache_irqs_off(void)
{
	return in_hardirq() || irqs_disabled();
}

notrace unsigned int rcache_raw_cpu(void)
{
	return raw_smp_processor_id();
}

notrace void rcache_spin_lock_bh(spinlock_t *lock)
{
	spin_lock_bh(lock);
}

notrace void rcache_spin_unlock_bh(spinlock_t *lock)
{
	spin_unlock_bh(lock);
}

notrace unsigned long rcache_spin_lock_irqsave(spinlock_t *lock)
{
	unsigned long flags;

	spin_lock_irqsave(lock, flags);
	return flags;
}

notrace void rcache_spin_unlock_irqrestore(spinlock_t *lock, unsigned long flags)
{
	spin_unlock_irqrestore(lock, flags);
}

notrace unsigned long rcache_stack_left(void)
{
	return (unsigned long)__builtin_frame_address(0) - (unsigned long)task_stack_page(current);
}

unsigned int rcache_nr_cpu_ids(void)
{
	return nr_cpu_ids;
}

void rcache_cond_resched(void)
{
	cond_resched();
}

void rcache_set_current_state(unsigned int state)
{
	set_current_state(state);
}

void rcache_get_task_struct(struct task_struct *task)
{
	get_task_struct(task);
}

struct workqueue_struct *rcache_alloc_workqueue(const char *name, unsigned int flags,
						int max_active)
{
	return alloc_workqueue("%s", compat_workqueue_flags(flags), max_active, name);
}

void rcache_init_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

/*
 * This and rcache_init_send_work() repeat rcache_init_work(), because lockdep
 * gives each INIT_WORK() in the source its own class.
 */
void rcache_init_bh_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void rcache_init_send_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void rcache_init_deferrable_work(struct delayed_work *work, work_func_t func)
{
	INIT_DEFERRABLE_WORK(work, func);
}

void rcache_spin_lock_init(spinlock_t *lock)
{
	spin_lock_init(lock);
}

/*
 * Initialises a lock that hard interrupts take. It needs its own lockdep class,
 * and so its own call of spin_lock_init().
 */
void rcache_irq_lock_init(spinlock_t *lock)
{
	spin_lock_init(lock);
}

void rcache_lockdep_set_subclass(struct mutex *lock, unsigned int subclass)
{
	lockdep_set_subclass(lock, subclass);
}

void rcache_lockdep_register_key(struct lock_class_key *key)
{
	lockdep_register_key(key);
}

void rcache_lockdep_unregister_key(struct lock_class_key *key)
{
	lockdep_unregister_key(key);
}

void rcache_lockdep_set_queue_classes(struct request_queue *q, struct lock_class_key keys[3])
{
	lockdep_set_class(q->tag_set->srcu, &keys[0]);
	lockdep_set_class(compat_elevator_lock(q), &keys[1]);
	lockdep_set_class(&q->rq_qos_mutex, &keys[2]);
}

void rcache_synchronize_rcu_tasks(void)
{
	synchronize_rcu_tasks();
}
