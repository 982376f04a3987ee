// Vectors of complex numbers through the compiler's vector extensions, real and imaginary parts apart.
#pragma once
#include <cstddef>
#include <utility>

#define INLINE inline __attribute__((always_inline))
#define LAMBDA_INLINE __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

template <class T, int W>
struct Lanes {
    typedef T Real;
    typedef T Vector __attribute__((vector_size(W * sizeof(T))));
    static constexpr int width = W;
    Vector re, im;

    INLINE Lanes operator+(const Lanes& b) const { return {re + b.re, im + b.im}; }
    INLINE Lanes operator-(const Lanes& b) const { return {re - b.re, im - b.im}; }
    INLINE Lanes operator*(T s) const { return {re * s, im * s}; }
    INLINE Lanes times(T c, T s) const { return {re * c - im * s, re * s + im * c}; }
    INLINE Lanes conjugate() const { return {re, -im}; }
    // For spinors, whose two components are in neighbouring lanes: those exchanged, and +1 and -1 for them.
    INLINE Lanes partners() const { return partners(std::make_integer_sequence<int, W>()); }
    template <int... I>
    INLINE Lanes partners(std::integer_sequence<int, I...>) const {
        return {shuffle<(I ^ 1)...>(re, re), shuffle<(I ^ 1)...>(im, im)};
    }
    template <int... I>
    static INLINE Vector spin_signs(std::integer_sequence<int, I...>) {
        return Vector{T(I % 2 ? -1 : 1)...};
    }
    // Between W interleaved complex numbers and lanes.
    INLINE Lanes separated() const { return separated(std::make_integer_sequence<int, W>()); }
    INLINE Lanes interleaved() const { return interleaved(std::make_integer_sequence<int, W>()); }
    template <int... I>
    INLINE Lanes separated(std::integer_sequence<int, I...>) const {
        return {shuffle<2 * I...>(re, im), shuffle<2 * I + 1 ...>(re, im)};
    }
    template <int... I>
    INLINE Lanes interleaved(std::integer_sequence<int, I...>) const {
        return {shuffle<I / 2 + I % 2 * W...>(re, im), shuffle<(I + W) / 2 + I % 2 * W...>(re, im)};
    }
    // The elements I of a followed by b.
    template <int... I>
    static INLINE Vector shuffle(Vector a, Vector b) {
#ifdef __clang__
        return __builtin_shufflevector(a, b, I...);
#else
        return __builtin_shuffle(a, b, decltype(a < b){I...});
#endif
    }
    // *this + S i b, for S = 1 or -1
    template <int S>
    INLINE Lanes plus_i(const Lanes& b) const {
        return S > 0 ? Lanes{re - b.im, im + b.re} : Lanes{re + b.im, im - b.re};
    }
};

// Sums of N neighbouring lanes for N terms: part j of the result has those of term(first + j).
template <class C, int N = C::width, class Term>
INLINE typename C::Vector lane_sums(Term term, int first = 0) {
    if constexpr (N == 1) {
        return term(first);
    } else {
        const C halves = C{lane_sums<C, N / 2>(term, first), lane_sums<C, N / 2>(term, first + N / 2)}.separated();
        return halves.re + halves.im;
    }
}

// Uninitialised, aligned scratch space.
template <class C>
struct Scratch {
    C* data;
    explicit Scratch(size_t n) : data(new C[n]) {}
    Scratch(const Scratch&) = delete;
    ~Scratch() { delete[] data; }
};
