// SPDX-License-Identifier: GPL-2.0

/* Power management. */

int rcache_register_pm_notifier(struct notifier_block *block)
{
	return register_pm_notifier(block);
}

int rcache_unregister_pm_notifier(struct notifier_block *block)
{
	return unregister_pm_notifier(block);
}

int rcache_notifier_from_errno(int err)
{
	return notifier_from_errno(err);
}
