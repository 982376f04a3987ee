// Short discrete Fourier transforms. Each lane is a transform of its own, so this is scalar code without shuffles.
#pragma once
#include <type_traits>

#include "lanes.hpp"

// In place, x[k] <- sum_j x[j] exp(2 pi i S j k / R).
template <int R, int S, class C>
INLINE void butterfly(C* x) {
    typedef typename C::Real T;
    if constexpr (R == 2) {
        C a = x[0], b = x[1];
        x[0] = a + b, x[1] = a - b;
    } else if constexpr (R == 3) {
        C sum = x[1] + x[2], odd = (x[1] - x[2]) * T(0.86602540378443864676), even = x[0] - sum * T(0.5);
        x[0] = x[0] + sum, x[1] = even.template plus_i<S>(odd), x[2] = even.template plus_i<-S>(odd);
    } else if constexpr (R == 4) {
        C a = x[0] + x[2], b = x[0] - x[2], c = x[1] + x[3], d = x[1] - x[3];
        x[0] = a + c, x[1] = b.template plus_i<S>(d), x[2] = a - c, x[3] = b.template plus_i<-S>(d);
    } else if constexpr (R == 5) {
        const T cos1 = T(0.30901699437494742410), cos2 = T(-0.80901699437494742410);
        const T sin1 = T(0.95105651629515357212), ratio = T(0.61803398874989484820);  // sin 2a / sin a
        C a = x[1] + x[4], b = x[2] + x[3], c = x[1] - x[4], d = x[2] - x[3];
        C even1 = x[0] + a * cos1 + b * cos2, odd1 = (c + d * ratio) * sin1;
        C even2 = x[0] + a * cos2 + b * cos1, odd2 = (c * ratio - d) * sin1;
        x[0] = x[0] + a + b;
        x[1] = even1.template plus_i<S>(odd1), x[4] = even1.template plus_i<-S>(odd1);
        x[2] = even2.template plus_i<S>(odd2), x[3] = even2.template plus_i<-S>(odd2);
    } else if constexpr (R == 8) {
        const T root = T(0.70710678118654752440);
        C even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
        butterfly<4, S>(even), butterfly<4, S>(odd);
        C a = odd[1].template plus_i<S>(odd[1]) * root, b = odd[3].template plus_i<-S>(odd[3]) * root;
        x[0] = even[0] + odd[0], x[4] = even[0] - odd[0];
        x[1] = even[1] + a, x[5] = even[1] - a;
        x[2] = even[2].template plus_i<S>(odd[2]), x[6] = even[2].template plus_i<-S>(odd[2]);
        x[3] = even[3] - b, x[7] = even[3] + b;
    } else if constexpr (R == 6 || R == 10) {
        // Coprime factors 2 and H need no twiddles (Good and Thomas).
        constexpr int H = R / 2;
        C sum[H], difference[H];
        UNROLL for (int j = 0; j < H; ++j) {
            sum[j] = x[2 * j] + x[(2 * j + H) % R];
            difference[j] = x[2 * j] - x[(2 * j + H) % R];
        }
        butterfly<H, S>(sum), butterfly<H, S>(difference);
        UNROLL for (int k = 0; k < R; ++k) x[k] = k % 2 ? difference[k % H] : sum[k % H];
    } else {
        static_assert(R == 1, "no butterfly of this radix");
    }
}

// Calls body(radix) with the radix as a compile-time constant.
template <class Body>
INLINE void with_radix(int radix, Body body) {
    switch (radix) {
        case 1: return body(std::integral_constant<int, 1>());
        case 2: return body(std::integral_constant<int, 2>());
        case 3: return body(std::integral_constant<int, 3>());
        case 4: return body(std::integral_constant<int, 4>());
        case 5: return body(std::integral_constant<int, 5>());
        case 6: return body(std::integral_constant<int, 6>());
        case 8: return body(std::integral_constant<int, 8>());
        case 10: return body(std::integral_constant<int, 10>());
    }
}
