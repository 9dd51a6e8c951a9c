/* QEMU's mps3-an547. QEMU loads each section at its address, so nothing is copied at reset. */
MEMORY {
    ITCM (rx) : ORIGIN = 0x00000000, LENGTH = 512K
    DDR (rwx) : ORIGIN = 0x60000000, LENGTH = 256M
}
ENTRY(_start)
SECTIONS {
    .vectors : { KEEP(*(.vectors)) } > ITCM
    .text : { *(.text*) KEEP(*(.init)) KEEP(*(.fini)) *(.rodata*) } > DDR
    .ARM.exidx : { *(.ARM.exidx*) } > DDR
    .init_array : ALIGN(4K) {
        __init_array_start = .;
        KEEP(*(.init_array*))
        __init_array_end = .;
    } > DDR
    .fini_array : { KEEP(*(.fini_array*)) } > DDR
    .data : ALIGN(4K) { *(.data*) } > DDR
    .bss : { __bss_start__ = .; *(.bss*) *(COMMON) __bss_end__ = .; } > DDR
    end = ALIGN(8);
    __end__ = end;
    __stack = ORIGIN(DDR) + LENGTH(DDR);
}
