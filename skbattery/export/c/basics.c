/* ---- Arithmetic in single precision, and the clock ---- */

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile this file without -ffast-math, -Ofast or -ffinite-math-only: it needs NAN."
#endif

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline, unused))
#define OUT_OF_LINE static __attribute__((noinline))
#define MAYBE_UNUSED static __attribute__((unused))
#else
#define INLINE static inline
#define MAYBE_UNUSED static
#define OUT_OF_LINE static
#endif

#if defined(__GNUC__) && __GNUC__ >= 8
#define UNROLLED _Pragma("GCC unroll 16") /* its constants and indices then fold away */
#else
#define UNROLLED
#endif

typedef NAME_sum Sum;

INLINE float least(float a, float b) { return b < a ? b : a; }
INLINE float most(float a, float b) { return b > a ? b : a; }
INLINE float clip(float a, float low, float high) { return least(most(a, low), high); }
INLINE float square(float a) { return a * a; }
INLINE float sign(float a) { return a > 0 ? 1.0f : a < 0 ? -1.0f : 0.0f; }

/* Return a b + c, in one instruction where there is one. ISO C would not fuse them. */
#ifdef __FP_FAST_FMAF
INLINE float fused(float a, float b, float sum) { return __builtin_fmaf(a, b, sum); }
#else
INLINE float fused(float a, float b, float sum) { return a * b + sum; }
#endif

/* Return 1 - exp(-a). In a short step the decay itself would round to 1. */
MAYBE_UNUSED float loss_in(float a)
{
    if (a < 1.0f / 16) /* most steps are so short that a series is exact, and quicker */
        return a * (1 - a * (1.0f / 2 - a * (1.0f / 6 - a * (1.0f / 24 - a / 120))));
    return -expm1f(-a);
}

INLINE void set(Sum *sum, float value)
{
    sum->high = value;
    sum->low = 0;
}

/* Kahan's sum: whatever `high` is too coarse to take waits in `low`. By algebra that is
 * nothing, so each step is volatile: no flag lets a compiler rearrange or widen those. */
OUT_OF_LINE void settle(Sum *sum, float change)
{
    const volatile float owed = change;
    const volatile float total = sum->high + owed;
    const volatile float taken = total - sum->high;
    sum->low = owed - taken;
    sum->high = total;
}

INLINE void add(Sum *sum, float change) { settle(sum, change + sum->low); }

/* As in _contract/_clock.py: say whether a step is a gap, and update the usual step. */
static int advance_clock(float step, float *usual)
{
    if (step == 0 || step == *usual)
        return 0;
    if (*usual == 0) {
        *usual = step;
        return step > contract.longest_first_step;
    }
    const float limit = most(contract.shortest_gap, contract.gap_in_usual_steps * *usual);
    *usual += 0.2f * (least(step, limit) - *usual);
    return step > limit;
}
