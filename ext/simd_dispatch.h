/* Compiles the loops of simd.h for each vector width, and finds those that this processor can run. */
#include "simd.h"

#define JOIN_(name, width) name##_##width
#define JOIN(name, width) JOIN_(name, width)
#define NAMED(name) JOIN(name, WIDTH)
#define UNROLLED _Pragma("GCC unroll 16")

#define WIDTH 2
#define LABEL "portable"
#define TARGET
#include "simd_kernels.h"

#if defined(__x86_64__)
#define WIDTH 4
#define LABEL "avx2"
#define TARGET __attribute__((target("avx2,fma")))
#include "simd_kernels.h"

#define WIDTH 8
#define LABEL "avx512"
#define TARGET __attribute__((target("avx512f,fma")))
#include "simd_kernels.h"
#endif

/* Fills `out` with the sets that this processor can run, slowest first, and returns their number. */
static inline int usable_kernels(const Kernels **out)
{
    int count = 0;
    out[count++] = &kernels_2;
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        out[count++] = &kernels_4;
        if (__builtin_cpu_supports("avx512f"))
            out[count++] = &kernels_8;
    }
#endif
    return count;
}
