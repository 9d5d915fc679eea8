/* SPDX-License-Identifier: GPL-2.0 */

/*
 * Each Rust function has a section of its own, so that the linker can drop it.
 * This joins those that are left, or each would get a file in /sys/module.
 */
SECTIONS {
	.text 0 : { *(.text .text.*) }
	.rodata 0 : { *(.rodata .rodata.* .data.rel.ro .data.rel.ro.*) }
	.data 0 : { *(.data .data.*) }
	.bss 0 : { *(.bss .bss.*) }
	.modinfo 0 : { KEEP(*(.modinfo)) }
	/* It lists the padding before each function, which ftrace must not take for its own. */
	/DISCARD/ : { *(__patchable_function_entries) }
}
