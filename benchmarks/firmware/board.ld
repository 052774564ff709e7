/* QEMU's mps2-an386. It loads every section in place, so nothing is copied at reset. */
SECTIONS
{
    . = 0;
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) *(.ARM.exidx*) }
    . = 0x20000000;
    .data : { *(.data*) }
    .bss : { *(.bss*) }
    stack_top = 0x20200000;
}
