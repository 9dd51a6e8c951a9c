/* GCC builds what follows this header at -O2, whatever the rest of the firmware asks for: debug
 * builds would otherwise be tens of times slower. Define VQ_OWN_FLAGS to keep your own level. */
#ifndef VQ_OPTIMIZE_H
#define VQ_OPTIMIZE_H

#if defined(__GNUC__) && !defined(__clang__) && !defined(VQ_OWN_FLAGS) && !defined(__AVR__)
#pragma GCC optimize("O2", "omit-frame-pointer", "no-tree-loop-distribute-patterns")
#endif

typedef int vq_optimize_h; /* C wants a declaration in every file */

#endif
