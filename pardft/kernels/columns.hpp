// Between the coefficients of a few bands and their columns transformed along z.
#pragma once
#include <cstring>

#include "geometry.hpp"
#include "line.hpp"

template <class C>
class Columns {
    typedef typename C::Real T;
    static constexpr int W = C::width;
    struct Pair { T re, im; };

    const Geometry& geometry;
    Line<C> line;
    Scratch<C> packed;  // the coefficients at G, then those at -G
    std::vector<int> offsets;

    // Turns `count` coefficients of up to W rows into lanes.
    static void pack(const Pair* rows, long stride, int bands, int count, C* lanes) {
        Pair* pairs = reinterpret_cast<Pair*>(lanes);
        if (bands < W) std::memset(pairs, 0, count * sizeof(C));
        for (int band = 0; band < bands; ++band) {
            __builtin_prefetch(rows + band * stride + count + 8);
            for (int g = 0; g < count; ++g) std::memcpy(pairs + g * W + band, rows + band * stride + g, sizeof(Pair));
        }
        for (int g = 0; g < count; ++g) lanes[g] = lanes[g].separated();
    }

    // The reverse of pack, which adds diagonal[g] times the rows of `source`.
    static void unpack(C* lanes, int bands, int count, long stride, const T* diagonal, const Pair* source, Pair* rows) {
        for (int g = 0; g < count; ++g) lanes[g] = lanes[g].interleaved();
        const Pair* pairs = reinterpret_cast<const Pair*>(lanes);
        typedef T Two __attribute__((vector_size(sizeof(Pair))));
        for (int band = 0; band < bands; ++band) {
            __builtin_prefetch(source + band * stride + count + 8);
            __builtin_prefetch(rows + band * stride + count + 8, 1);
            for (int g = 0; g < count; ++g) {
                Two value, old;
                std::memcpy(&value, pairs + g * W + band, sizeof value);
                std::memcpy(&old, source + band * stride + g, sizeof old);
                value += old * diagonal[g];
                std::memcpy(rows + band * stride + g, &value, sizeof value);
            }
        }
    }

    // Marks the frequencies sign * (first + g) as lying at `base` + g.
    void place(int first, int count, int sign, int base, int from = 0) {
        const int nz = geometry.nz;
        for (int g = from, z = ((sign * (first + from)) % nz + nz) % nz; g < count; ++g) {
            offsets[z] = base + g;
            z += sign;
            z = z == nz ? 0 : z < 0 ? nz - 1 : z;
        }
    }

    // Calls transform(column of the buffer) for a stored column and, with real orbitals, its mirror image.
    template <class Transform>
    void each_image(int column, int count, Transform transform) {
        const int first = geometry.first_z[column];
        const bool origin = geometry.holds_origin && column == 0;
        const int target = !geometry.real ? column : origin ? 0 : 2 * column - geometry.holds_origin;
        std::fill(offsets.begin(), offsets.end(), -1);
        place(first, count, 1, 0);
        if (origin) place(first, count, -1, geometry.nz, 1);
        transform(target);
        if (geometry.real && !origin) {
            std::fill(offsets.begin(), offsets.end(), -1);
            place(first, count, -1, geometry.nz);
            transform(target + 1);
        }
    }

    // The buffer is [z][column], so a column is scattered: ask early for the next one.
    template <int Write>
    void prefetch(const C* buffer, int column) const {
        const long width = geometry.local_width();
        if (width * geometry.nz * sizeof(C) < CACHED_BYTES || column >= width) return;
        for (int z = 0; z < geometry.nz; ++z) prefetch_lanes<Write>(buffer + z * width + column);
    }

   public:
    explicit Columns(const Geometry& g) : geometry(g), line(g.nz), packed(2 * g.nz), offsets(g.nz) {}

    // Real orbitals a (the first W bands) and b (the next W) go through one FFT as a + ib.
    void out(const void* coefficients, int bands, C* buffer) {
        const long stride = geometry.start[geometry.columns];
        const T half = T(M_SQRT1_2);
        C *plus = packed.data, *minus = packed.data + geometry.nz;
        for (int column = 0; column < geometry.columns; ++column) {
            const int count = geometry.start[column + 1] - geometry.start[column];
            const Pair* rows = static_cast<const Pair*>(coefficients) + geometry.start[column];
            pack(rows, stride, std::min(bands, W), count, plus);
            if (geometry.real) {
                pack(rows + W * stride, stride, std::max(bands - W, 0), count, minus);
                for (int g = 0; g < count; ++g) {
                    const T scale = geometry.holds_origin && column == 0 && g == 0 ? 1 : half;
                    const C a = plus[g] * scale, b = minus[g] * scale;
                    plus[g] = a.template plus_i<1>(b);
                    minus[g] = a.template plus_i<-1>(b).conjugate();
                }
            }
            each_image(column, count, [&](int target) {
                prefetch<1>(buffer, target + 1);
                line.begin_out(plus, offsets.data());
                line.end_out(buffer + target, geometry.local_width());
            });
        }
    }

    // result = the coefficients of the buffer + diagonal * coefficients
    void back(const C* buffer, int bands, const T* diagonal, const void* coefficients, void* result) {
        const long stride = geometry.start[geometry.columns];
        const T half = T(M_SQRT1_2);
        C *plus = packed.data, *minus = packed.data + geometry.nz;
        for (int column = 0; column < geometry.columns; ++column) {
            const int start = geometry.start[column], count = geometry.start[column + 1] - start;
            const Pair* source = static_cast<const Pair*>(coefficients) + start;
            Pair* rows = static_cast<Pair*>(result) + start;
            each_image(column, count, [&](int target) {
                prefetch<0>(buffer, target + 1);
                line.begin_back(buffer + target, geometry.local_width());
                line.end_back(plus, offsets.data());
            });
            if (geometry.real) {
                for (int g = 0; g < count; ++g) {
                    const bool origin = geometry.holds_origin && column == 0 && g == 0;
                    const T scale = origin ? T(0.5) : half;
                    const C a = plus[g] * scale, b = (origin ? plus[g] : minus[g]).conjugate() * scale;
                    plus[g] = a + b;
                    minus[g] = C{}.template plus_i<-1>(a - b);
                }
                unpack(minus, bands - W, count, stride, diagonal + start, source + W * stride, rows + W * stride);
            }
            unpack(plus, std::min(bands, W), count, stride, diagonal + start, source, rows);
        }
    }
};
