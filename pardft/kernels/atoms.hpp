// Functions on the atoms in reciprocal space: their forms, and the phases of their places.
#pragma once
#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdint>
#include <vector>

struct Forms {
    static constexpr int POINTS = 32, HIGHEST_L = 6;  // products of two f orbitals
    typedef double Row[POINTS];
    Row x, y, z, squares, harmonics[(HIGHEST_L + 1) * (HIGHEST_L + 1)];

    // The solid harmonics up to l_max, each without the factor sqrt((2l + 1) / 4 pi).
    void make_harmonics(int l_max) {
        std::fill_n(harmonics[0], POINTS, 1.0);
        for (int l = 0; l < l_max; ++l) {
            Row *next = harmonics + (l + 1) * (l + 2), *same = harmonics + l * (l + 1), *last = harmonics + (l - 1) * l;
            for (int m = -l; m <= l; ++m) {
                const double norm = 1 / std::sqrt((l + 1.0) * (l + 1) - m * m);
                const double up = (2 * l + 1) * norm, down = std::sqrt(double(l * l - m * m)) * norm;
                const double* before = std::abs(m) < l ? last[m] : same[m];  // which `down` then makes zero
#pragma omp simd
                for (int p = 0; p < POINTS; ++p) next[m][p] = up * z[p] * same[m][p] - down * squares[p] * before[p];
            }
            const double factor = l ? std::sqrt((2 * l + 1.0) / (2 * l + 2)) : 1, has_sine = l > 0;
#pragma omp simd
            for (int p = 0; p < POINTS; ++p) {
                const double cosine = same[l][p], sine = has_sine * same[-l][p];
                next[l + 1][p] = factor * (x[p] * cosine - y[p] * sine);
                next[-l - 1][p] = factor * (y[p] * cosine + x[p] * sine);
            }
        }
    }

    void evaluate(long size, const double* vectors, int functions, const int* ls, double step, int pieces,
                  const double* splines, double* result) {
        std::vector<double> radial(size_t(POINTS) * functions), norms(functions);
        for (int f = 0; f < functions; ++f) norms[f] = std::sqrt((2 * ls[f] + 1) / (4 * M_PI));
        for (long first = 0; first < size; first += POINTS) {
            const int count = int(std::min<long>(POINTS, size - first));
            for (int p = 0; p < POINTS; ++p) {
                const long i = first + std::min(p, count - 1);
                x[p] = vectors[i], y[p] = vectors[size + i], z[p] = vectors[2 * size + i];
                squares[p] = x[p] * x[p] + y[p] * y[p] + z[p] * z[p];
                const double place = std::sqrt(squares[p]) / step;
                const int piece = std::min(int(place), pieces - 1);
                const double t = place - piece, *a = splines + 4L * functions * piece;
                const double *b = a + functions, *c = b + functions, *d = c + functions;
                double* values = &radial[size_t(p) * functions];
#pragma omp simd
                for (int f = 0; f < functions; ++f) values[f] = norms[f] * (a[f] + t * (b[f] + t * (c[f] + t * d[f])));
            }
            make_harmonics(*std::max_element(ls, ls + functions));
            double* row = result + first;
            for (int f = 0; f < functions; ++f) {
                Row values;
                for (int p = 0; p < POINTS; ++p) values[p] = radial[size_t(p) * functions + f];
                for (int lm = ls[f] * ls[f]; lm < (ls[f] + 1) * (ls[f] + 1); ++lm, row += size)
#pragma omp simd
                    for (int p = 0; p < count; ++p) row[p] = values[p] * harmonics[lm][p];
            }
        }
    }
};

// The phase is a product of one factor for each axis, and that of x and y stays the same along a column.
inline void atomic_phases(long size, const int16_t* miller, int atoms, const double* fractional,
                          std::complex<double>* result) {
    typedef std::complex<double> Complex;
    auto times = [](Complex a, Complex b) {  // without the checks for infinities of the library's product
        return Complex(a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real());
    };
    if (!size) return;
    const int16_t* indices[] = {miller, miller + size, miller + 2 * size};
    int lowest[3];
    std::vector<Complex> factors[3];
    for (int axis = 0; axis < 3; ++axis) {
        const auto ends = std::minmax_element(indices[axis], indices[axis] + size);
        lowest[axis] = *ends.first;
        factors[axis].resize(*ends.second - *ends.first + 1);
    }
    for (int atom = 0; atom < atoms; ++atom, result += size) {
        for (int axis = 0; axis < 3; ++axis) {
            const double angle = -2 * M_PI * fractional[3 * atom + axis];
            const Complex step = std::polar(1.0, angle);
            Complex value = std::polar(1.0, angle * lowest[axis]);
            for (Complex& factor : factors[axis]) factor = value, value = times(value, step);
            // Exactly, or real orbitals would gain an imaginary part at G = 0, which the eigensolver magnifies.
            if (size_t(-lowest[axis]) < factors[axis].size()) factors[axis][-lowest[axis]] = 1;
        }
        Complex across;
        for (long i = 0; i < size; ++i) {
            const int x = indices[0][i], y = indices[1][i];
            if (!i || y != indices[1][i - 1] || x != indices[0][i - 1])
                across = times(factors[0][x - lowest[0]], factors[1][y - lowest[1]]);
            result[i] = times(across, factors[2][indices[2][i] - lowest[2]]);
        }
    }
}
