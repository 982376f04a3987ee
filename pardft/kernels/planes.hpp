// The work within the planes of a slab. One plane exists at a time, and only its occupied rows.
#pragma once
#include "geometry.hpp"
#include "line.hpp"

template <class C>
class Planes {
    typedef typename C::Real T;
    typedef typename C::Vector Vector;
    static constexpr int W = C::width;

    const Geometry& geometry;
    const int width;  // odd, so that the lines of the plane do not share cache sets
    Line<C> along_y, along_x;
    Scratch<C> plane;                       // [y][row]
    std::vector<int> y_offsets, x_offsets;  // [row][y] into the buffer; [x] into a line of the plane

    void load_plane(const C* buffer, int z) {
        const Geometry& g = geometry;
        for (int c = 0; c < g.all_columns; ++c) y_offsets[g.row[c] * g.ny + g.y[c]] = g.base[c] + z * g.stride[c];
        for (int row = 0; row < g.rows; ++row) {
            along_y.begin_out(buffer, &y_offsets[row * g.ny]);
            along_y.end_out(plane.data + row, width);
        }
    }

    // While line y of one plane is transformed, fetches a part of the next plane.
    void prefetch(const C* buffer, int z, int y) const {
        const Geometry& g = geometry;
        if (z + 1 == g.planes || sizeof(C) * g.all_columns * g.planes < CACHED_BYTES) return;
        for (int c = y * g.all_columns / g.ny, end = (y + 1) * g.all_columns / g.ny; c < end; ++c)
            prefetch_lanes<0>(buffer + g.base[c] + long(z + 1) * g.stride[c]);
    }

   public:
    explicit Planes(const Geometry& g)
        : geometry(g), width(g.rows | 1), along_y(g.ny), along_x(g.nx), plane(size_t(g.ny) * width),
          y_offsets(g.rows * g.ny, -1), x_offsets(g.nx, -1) {
        for (int row = 0; row < g.rows; ++row) x_offsets[g.row_x[row]] = row;
    }

    // Multiplies the orbitals in the buffer by potential[z][y][x].
    void multiply(C* buffer, const T* potential) {
        const Geometry& g = geometry;
        for (int z = 0; z < g.planes; ++z) {
            load_plane(buffer, z);
            for (int y = 0; y < g.ny; ++y) {
                prefetch(buffer, z, y);
                along_x.begin_out(plane.data + y * width, x_offsets.data());
                along_x.multiply(potential + (long(z) * g.ny + y) * g.nx);
                along_x.end_back(plane.data + y * width, x_offsets.data());
            }
            for (int row = 0; row < g.rows; ++row) {
                along_y.begin_back(plane.data + row, width);
                along_y.end_back(buffer, &y_offsets[row * g.ny]);
            }
        }
    }

    // density[set][z][y][x] += the sum over bands of weights[set][band] |orbital|^2
    void add_density(const C* buffer, int bands, int sets, const double* weights, double* density) {
        const Geometry& g = geometry;
        Scratch<C> lane_weights(sets), points(g.nx + W);
        std::fill_n(points.data, g.nx + W, C{});
        for (int set = 0; set < sets; ++set)
            for (int lane = 0; lane < W; ++lane) {
                const int second = g.real ? lane + W : lane;
                lane_weights.data[set].re[lane] = lane < bands ? weights[set * bands + lane] : 0;
                lane_weights.data[set].im[lane] = second < bands ? weights[set * bands + second] : 0;
            }
        for (int z = 0; z < g.planes; ++z) {
            load_plane(buffer, z);
            for (int y = 0; y < g.ny; ++y) {
                prefetch(buffer, z, y);
                along_x.begin_out(plane.data + y * width, x_offsets.data());
                along_x.end_out(points.data, 1);
                for (int set = 0; set < sets; ++set) {
                    double* target = density + ((long(set) * g.planes + z) * g.ny + y) * g.nx;
                    for (int x = 0; x < g.nx; x += W) {
                        const Vector sums = lane_sums<C>([&](int j) LAMBDA_INLINE {
                            const C &point = points.data[x + j], &weight = lane_weights.data[set];
                            return point.re * point.re * weight.re + point.im * point.im * weight.im;
                        });
                        if (x + W <= g.nx) {
                            for (int j = 0; j < W; ++j) target[x + j] += sums[j];
                        } else {
                            for (int j = 0; x + j < g.nx; ++j) target[x + j] += sums[j];
                        }
                    }
                }
            }
        }
    }
};
