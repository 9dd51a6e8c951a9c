/* Convolution: the fast kernels where a layer suits them, else the plain one. */
#ifndef VQ_CONV_H
#define VQ_CONV_H

#include "vq_conv_tiled.h"
#include "vq_depthwise.h"

/* Inlined on constant parameters, so that a model links only the kernels that it uses. */
VQ_INLINE void vq_conv(const vq_conv_params *p, const void *x, void *y, void *scratch)
{
    vq_gatherer *const gather = vq_gatherer_for(p->x_type);
    const vq_ending ending = vq_ending_for(&p->output);
    if (!vq_may_be_fast() || p->form == VQ_WIDE) vq_conv_plain(p, x, y);
    else if (p->form == VQ_DEPTHWISE)
        vq_depthwise(p, x, y, scratch, vq_slicer_for(&p->window), gather, ending);
    else vq_conv_tiled(p, x, y, scratch, vq_tiling_for(p), vq_aligner_for(p), gather, ending);
}

#endif
