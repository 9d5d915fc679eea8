/* SPDX-License-Identifier: GPL-2.0 */

/*
 * Each Rust function has a section of its own, so that the linker can drop it
 * if unused. This script merges the sections that remain, or each would get a
 * file in /sys/module/rcache/sections.
 */
SECTIONS {
	.text 0 : { *(.text .text.*) }
	.rodata 0 : { *(.rodata .rodata.* .data.rel.ro .data.rel.ro.*) }
	.data 0 : { *(.data .data.*) }
	.bss 0 : { *(.bss .bss.*) }
	.modinfo 0 : { KEEP(*(.modinfo)) }
	/*
	 * This section lists the padding before each function. Discard it, or
	 * ftrace would take that padding for its own patch sites.
	 */
	/DISCARD/ : { *(__patchable_function_entries) }
}
