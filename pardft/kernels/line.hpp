// The FFT of one line, in a buffer that stays in the first-level cache.
//
// Out to real space it is decimation in frequency, and back it is decimation in time, so nothing is ever
// reordered. The outermost passes read and write through a table of offsets, where a negative offset is a
// zero on reading and is skipped on writing: that does the padding, pruning and transposing.
#pragma once
#include <algorithm>
#include <cmath>
#include <map>
#include <vector>

#include "butterflies.hpp"

// The radices of fewest passes, then least sum, whose product is n; empty if n has a factor above 5.
inline std::vector<int> factorize(int n, int largest = 10) {
    auto cost = [](const std::vector<int>& radices) {
        int total = 0;
        for (int radix : radices) total += 100 + radix;
        return total;
    };
    std::vector<int> best;
    for (int radix : {10, 8, 6, 5, 4, 3, 2}) {
        if (radix > largest || n % radix) continue;
        std::vector<int> trial = radix == n ? std::vector<int>() : factorize(n / radix, radix);
        if (trial.empty() && radix != n) continue;
        trial.push_back(radix);
        if (best.empty() || cost(trial) < cost(best)) best = trial;
    }
    return best;
}

template <class T>
struct Plan {
    struct Pass {
        int radix, span;
        std::vector<T> twiddles;  // [span][radix][cos, sin]
    };
    int size, last_radix;
    std::vector<Pass> passes;  // all but the last, which has no twiddles
    std::vector<int> point;    // the real-space point at each place of the buffer

    explicit Plan(int n) : size(n), point(n) {
        std::vector<int> radices = factorize(n);
        while (radices.size() < 2) radices.push_back(1);
        last_radix = radices.back();
        int span = n, weight = 1;
        for (int radix : radices) {
            span /= radix;
            Pass pass{radix, span, {}};
            for (int j = 0; j < span; ++j)
                for (int r = 0; r < radix; ++r) {
                    double angle = 2 * M_PI * j * r / (span * radix);
                    pass.twiddles.insert(pass.twiddles.end(), {T(std::cos(angle)), T(std::sin(angle))});
                }
            passes.push_back(pass);
            for (int i = 0; i < n; ++i) point[i] += i / span % radix * weight;
            weight *= radix;
        }
        passes.pop_back();
    }

    static const Plan& of(int n) {
        static thread_local std::map<int, Plan> plans;
        return plans.try_emplace(n, n).first->second;
    }
};

template <class C>
class Line {
    typedef typename C::Real T;
    typedef typename Plan<T>::Pass Pass;
    Scratch<C> buffer;

    // One pass with twiddles: after the butterfly going out (S = 1), before it coming back (S = -1).
    template <int S, class Load, class Store>
    INLINE void sweep(const Pass& pass, Load load, Store store) const {
        const int n = plan.size, span = pass.span;
        const T* twiddles = pass.twiddles.data();
        with_radix(pass.radix, [&](auto radix) LAMBDA_INLINE {
            constexpr int R = radix;
            auto step = [&](int first, const T* w, auto twiddled) LAMBDA_INLINE {
                C x[R];
                UNROLL for (int r = 0; r < R; ++r) x[r] = load(first + r * span);
                if (S > 0) butterfly<R, S>(x);
                if (twiddled) {
                    UNROLL for (int r = 1; r < R; ++r) {
                        const T c = w[2 * r], s = w[2 * r + 1];
                        x[r] = S > 0 ? x[r].times(c, s) : C{x[r].re * c + x[r].im * s, x[r].im * c - x[r].re * s};
                    }
                }
                if (S < 0) butterfly<R, S>(x);
                UNROLL for (int r = 0; r < R; ++r) store(first + r * span, x[r]);
            };
            for (int block = 0; block < n; block += R * span) {
                step(block, twiddles, std::false_type());
                for (int j = 1; j < span; ++j) step(block + j, twiddles + 2 * R * j, std::true_type());
            }
        });
    }

    template <int S>
    __attribute__((noinline)) void sweep_in_place(const Pass& pass) {
        C* line = buffer.data;
        sweep<S>(pass, [=](int i) LAMBDA_INLINE { return line[i]; },
                 [=](int i, const C& x) LAMBDA_INLINE { line[i] = x; });
    }

    // The innermost pass: body(radix, first place) for each group of neighbours.
    template <class Body>
    INLINE void innermost(Body body) const {
        const int n = plan.size;
        with_radix(plan.last_radix, [&](auto radix) LAMBDA_INLINE {
            for (int first = 0; first < n; first += radix) body(radix, first);
        });
    }

   public:
    const Plan<T>& plan;
    explicit Line(int n) : buffer(n), plan(Plan<T>::of(n)) {}

    // Reads frequency i from source[offsets[i]] and does every pass but the innermost.
    __attribute__((noinline)) void begin_out(const C* source, const int* offsets) {
        C* line = buffer.data;
        sweep<1>(plan.passes[0], [=](int i) LAMBDA_INLINE { return offsets[i] < 0 ? C{} : source[offsets[i]]; },
                 [=](int i, const C& x) LAMBDA_INLINE { line[i] = x; });
        for (size_t p = 1; p < plan.passes.size(); ++p) sweep_in_place<1>(plan.passes[p]);
    }

    // Writes point j to target[j * stride].
    __attribute__((noinline)) void end_out(C* target, long stride) {
        const C* line = buffer.data;
        const int* point = plan.point.data();
        innermost([=](auto radix, int first) LAMBDA_INLINE {
            constexpr int R = radix;
            C x[R];
            UNROLL for (int r = 0; r < R; ++r) x[r] = line[first + r];
            butterfly<R, 1>(x);
            UNROLL for (int r = 0; r < R; ++r) target[point[first + r] * stride] = x[r];
        });
    }

    // end_out, x = product(j, x) at each point j, and begin_back, without leaving the registers.
    template <class Product>
    __attribute__((noinline)) void multiply(Product product) {
        C* line = buffer.data;
        const int* point = plan.point.data();
        innermost([=](auto radix, int first) LAMBDA_INLINE {
            constexpr int R = radix;
            C x[R];
            UNROLL for (int r = 0; r < R; ++r) x[r] = line[first + r];
            butterfly<R, 1>(x);
            UNROLL for (int r = 0; r < R; ++r) x[r] = product(point[first + r], x[r]);
            butterfly<R, -1>(x);
            UNROLL for (int r = 0; r < R; ++r) line[first + r] = x[r];
        });
    }

    // Reads point j from source[j * stride].
    __attribute__((noinline)) void begin_back(const C* source, long stride) {
        C* line = buffer.data;
        const int* point = plan.point.data();
        innermost([=](auto radix, int first) LAMBDA_INLINE {
            constexpr int R = radix;
            C x[R];
            UNROLL for (int r = 0; r < R; ++r) x[r] = source[point[first + r] * stride];
            butterfly<R, -1>(x);
            UNROLL for (int r = 0; r < R; ++r) line[first + r] = x[r];
        });
    }

    // Does the remaining passes and writes frequency i to target[offsets[i]].
    __attribute__((noinline)) void end_back(C* target, const int* offsets) {
        const C* line = buffer.data;
        for (size_t p = plan.passes.size() - 1; p > 0; --p) sweep_in_place<-1>(plan.passes[p]);
        sweep<-1>(plan.passes[0], [=](int i) LAMBDA_INLINE { return line[i]; },
                  [=](int i, const C& x) LAMBDA_INLINE { if (offsets[i] >= 0) target[offsets[i]] = x; });
    }
};
