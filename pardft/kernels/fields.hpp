// FFTs of one real field in double precision. Here the lanes hold neighbouring lines of the same field.
#pragma once
#include <complex>
#include <cstring>
#include <numeric>

#include "line.hpp"

template <class C>
class FieldAxis {
    static constexpr int W = C::width;
    typedef std::complex<double> Complex;
    const int n;
    Line<C> line;
    std::vector<int> identity;

   public:
    Scratch<C> lanes;
    explicit FieldAxis(int n) : n(n), line(n), identity(n), lanes(n) { std::iota(identity.begin(), identity.end(), 0); }

    void transform(bool out) {
        if (out) {
            line.begin_out(lanes.data, identity.data());
            line.end_out(lanes.data, 1);
        } else {
            line.begin_back(lanes.data, 1);
            line.end_back(lanes.data, identity.data());
        }
    }

    // In place, along the first axis of data[n][width].
    void strided(Complex* data, long width, bool out) {
        for (long first = 0; first < width; first += W) {
            const size_t count = std::min<long>(W, width - first);
            for (int i = 0; i < n; ++i) {
                C value{};
                if (count == W) {
                    std::memcpy(static_cast<void*>(&value), data + i * width + first, sizeof value);
                } else {
                    std::memcpy(static_cast<void*>(&value), data + i * width + first, count * sizeof(Complex));
                }
                __builtin_prefetch(data + i * width + first + W, 0, 2);
                __builtin_prefetch(data + i * width + first + 2 * W - 1, 0, 2);
                lanes.data[i] = value.separated();
            }
            transform(out);
            for (int i = 0; i < n; ++i) {
                const C value = lanes.data[i].interleaved();
                if (count == W) {
                    std::memcpy(static_cast<void*>(data + i * width + first), &value, sizeof value);
                } else {
                    std::memcpy(static_cast<void*>(data + i * width + first), &value, count * sizeof(Complex));
                }
            }
        }
    }
};

// Between a plane's frequencies x >= 0 and its real values. Two real lines a and b share a lane as a + ib.
template <class C>
class FieldPlane {
    static constexpr int W = C::width;
    typedef std::complex<double> Complex;
    const int nx, ny, rows;
    FieldAxis<C> along_x, along_y;

   public:
    std::vector<Complex> spectrum;  // [y][x], padded with lines of zeros
    FieldPlane(int nx, int ny, int rows)
        : nx(nx), ny(ny), rows(rows), along_x(nx), along_y(ny), spectrum(size_t(ny + 2 * W) * rows) {}

    void to_real(double* values) {
        C* line = along_x.lanes.data;
        along_y.strided(spectrum.data(), rows, true);
        for (int y = 0; y < ny; y += 2 * W) {
            std::fill(line + rows, line + nx - rows + 1, C{});
            for (int x = 0; x < rows; ++x) {
                const C a = gather(y, x), b = gather(y + W, x);
                line[x] = x ? a.template plus_i<1>(b) : C{a.re, b.re};
                if (x) line[nx - x] = a.template plus_i<-1>(b).conjugate();
            }
            along_x.transform(true);
            const double* flat = reinterpret_cast<const double*>(line);
            for (int j = 0; j < std::min(2 * W, ny - y); ++j)
                for (int x = 0; x < nx; ++x) values[(y + j) * nx + x] = flat[x * 2 * W + j];
        }
    }

    void to_fourier(const double* values) {
        C* line = along_x.lanes.data;
        for (int y = 0; y < ny; y += 2 * W) {
            double* flat = reinterpret_cast<double*>(line);
            if (y + 2 * W > ny) std::fill_n(line, nx, C{});
            for (int j = 0; j < std::min(2 * W, ny - y); ++j)
                for (int x = 0; x < nx; ++x) flat[x * 2 * W + j] = values[(y + j) * nx + x];
            along_x.transform(false);
            for (int x = 0; x < rows; ++x) {
                const C direct = line[x] * 0.5, mirrored = line[x ? nx - x : 0].conjugate() * 0.5;
                scatter(direct + mirrored, y, x);
                scatter(C{}.template plus_i<-1>(direct - mirrored), y + W, x);
            }
        }
        along_y.strided(spectrum.data(), rows, false);
    }

   private:
    INLINE C gather(int y, int x) const {
        Complex pairs[W];
        UNROLL for (int j = 0; j < W; ++j) pairs[j] = spectrum[(y + j) * rows + x];
        C value;
        std::memcpy(static_cast<void*>(&value), pairs, sizeof value);
        return value.separated();
    }

    INLINE void scatter(const C& value, int y, int x) {
        UNROLL for (int j = 0; j < W; ++j) spectrum[(y + j) * rows + x] = {value.re[j], value.im[j]};
    }
};
