// Products of a few long rows, in single precision. BLAS spends as long packing such matrices as multiplying them.
#pragma once
#include <algorithm>
#include <cstring>
#include <vector>

#include "lanes.hpp"

// Rows are real numbers, or complex ones interleaved. A tile of A x B vectors of sums stays in registers.
template <class C, int A, int B>
struct Products {
    typedef typename C::Vector Vector;
    static constexpr int W = C::width;

    static INLINE Vector load(const float* source, int count = W) {
        Vector value{};
        std::memcpy(&value, source, count * sizeof(float));
        return value;
    }

    // Every complex number times i.
    static INLINE Vector turned(Vector x) { return turned(x, std::make_integer_sequence<int, W>()); }
    template <int... I>
    static INLINE Vector turned(Vector x, std::integer_sequence<int, I...>) {
        return C::template shuffle<(I ^ 1)...>(x, x) * Vector{(I % 2 ? 1.f : -1.f)...};
    }

    // result[i][j] = <left_i|right_j>. The imaginary part is the real product with -i right_j.
    static void inner(const float* left, int m, const float* right, int n, long size, bool complex, float* result) {
        const int parts = 1 + complex, columns = n * parts, padded = (columns + B - 1) / B * B;
        const long chunk = 1024 / W;  // in vectors
        Scratch<C> memory(padded * chunk / 2);
        Vector* packed = &memory.data->re;
        std::fill_n(result, m * columns, 0.f);
        for (long first = 0; first < size; first += chunk * W) {
            const long length = std::min(chunk * W, size - first), whole = length / W, rest = length % W;
            for (int c = 0; c < padded; ++c) {
                Vector* target = packed + c / B * B * chunk + c % B;
                const float* row = right + std::min(c / parts, n - 1) * size + first;
                const bool turn = c % parts;
                for (long v = 0; v < whole; ++v) target[v * B] = turn ? -turned(load(row + v * W)) : load(row + v * W);
                const Vector last = load(row + whole * W, rest);
                if (rest) target[whole * B] = turn ? -turned(last) : last;
            }
            for (int i = 0; i < m; i += A) {
                const float* rows[A];
                Vector last[A];
                for (int a = 0; a < A; ++a) {
                    rows[a] = left + std::min(i + a, m - 1) * size + first;
                    last[a] = rest ? load(rows[a] + whole * W, rest) : Vector{};
                }
                for (int c = 0; c < columns; c += B) {
                    constexpr int TILES = (A * B + W - 1) / W;
                    Vector sums[TILES * W] = {};
                    const Vector* block = packed + c * chunk;
                    auto step = [&](long v, auto fetch) LAMBDA_INLINE {
                        Vector x[A];
                        UNROLL for (int a = 0; a < A; ++a) x[a] = fetch(a);
                        UNROLL for (int b = 0; b < B; ++b) {
                            const Vector y = block[v * B + b];
                            UNROLL for (int a = 0; a < A; ++a) sums[a * B + b] += x[a] * y;
                        }
                    };
                    for (long v = 0; v < whole; ++v) step(v, [&](int a) LAMBDA_INLINE { return load(rows[a] + v * W); });
                    if (rest) step(whole, [&](int a) LAMBDA_INLINE { return last[a]; });
                    Vector totals[TILES];
                    UNROLL for (int t = 0; t < TILES; ++t)
                        totals[t] = lane_sums<C>([&](int j) LAMBDA_INLINE { return sums[j]; }, t * W);
                    const float* flat = reinterpret_cast<const float*>(totals);
                    for (int a = 0; a < std::min(A, m - i); ++a)
                        for (int b = 0; b < std::min(B, columns - c); ++b)
                            result[(i + a) * columns + c + b] += flat[a * B + b];
                }
            }
        }
    }

    // out_j = sum_i rows_i matrix[i][j], or that added to out_j.
    template <bool Complex>
    static void combine(const float* rows, int m, const float* matrix, int n, long size, bool add, float* out) {
        constexpr int PARTS = 1 + Complex, STRIP = A * W, DEPTH = 32;
        const int columns = n * PARTS, padded = (columns + B - 1) / B * B;
        std::vector<float> factors(size_t(padded) * m);  // [column / B][i][column % B]
        for (int i = 0; i < m; ++i)
            for (int c = 0; c < columns; ++c) factors[(c / B * m + i) * B + c % B] = matrix[i * columns + c];
        Vector strip[DEPTH * A];
        // A few rows at a time, so that the processor can follow them all through memory.
        for (int top = 0; top < m; top += DEPTH, add = true) {
            const int depth = std::min(DEPTH, m - top);
            for (long first = 0; first < size; first += STRIP) {
                const long length = std::min<long>(STRIP, size - first);
                auto copy = [&](void* target, const void* source) LAMBDA_INLINE {
                    length == STRIP ? std::memcpy(target, source, STRIP * sizeof(float))
                                    : std::memcpy(target, source, length * sizeof(float));
                };
                if (length < STRIP) std::fill_n(strip, DEPTH * A, Vector{});
                for (int i = 0; i < depth; ++i) {
                    const float* source = rows + (top + i) * size + first;
                    UNROLL for (int line = 0; line < STRIP; line += 16) __builtin_prefetch(source + 2 * STRIP + line, 0, 2);
                    copy(strip + i * A, source);
                }
                for (int c = 0; c < columns; c += B) {
                    Vector sums[B][A] = {};
                    const float* block = &factors[size_t(c) * m + top * B];
                    for (int i = 0; i < depth; ++i) {
                        UNROLL for (int b = 0; b < B; ++b) {
                            UNROLL for (int a = 0; a < A; ++a) sums[b][a] += strip[i * A + a] * block[i * B + b];
                        }
                    }
                    UNROLL for (int b = 0; b < B; b += PARTS) {
                        if (c + b >= columns) break;
                        float* target = out + (c + b) / PARTS * size + first;
                        Vector total[A];
                        UNROLL for (int a = 0; a < A; ++a) total[a] = Complex ? sums[b][a] + turned(sums[b + Complex][a]) : sums[b][a];
                        if (length == STRIP) {
                            UNROLL for (int a = 0; a < A; ++a) {
                                const Vector value = add ? total[a] + load(target + a * W) : total[a];
                                std::memcpy(target + a * W, &value, sizeof value);
                            }
                        } else {
                            float flat[STRIP];
                            std::memcpy(flat, total, sizeof flat);
                            for (long g = 0; g < length; ++g) target[g] = add ? target[g] + flat[g] : flat[g];
                        }
                    }
                }
            }
        }
    }
};
