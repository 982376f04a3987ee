// One rank's part of the transform between a sphere and the grid; geometry.py describes the members.
#pragma once
#include <cstddef>

struct Geometry {
    int nx, ny, nz, real, holds_origin, columns, planes, all_columns, rows;
    const int *start, *first_z, *row, *y, *base, *stride, *row_x;

    long local_width() const { return real ? 2 * columns - holds_origin : columns; }
};

// Buffers smaller than this stay in the second-level cache and need no prefetching.
constexpr size_t CACHED_BYTES = 700000;

template <int Write, class C>
inline void prefetch_lanes(const C* address) {
    for (size_t byte = 0; byte < sizeof(C); byte += 64)
        __builtin_prefetch(reinterpret_cast<const char*>(address) + byte, Write, 2);
}
