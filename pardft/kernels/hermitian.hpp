// The lowest eigenpairs of a small Hermitian matrix. At such sizes LAPACK spends most of its time between its loops.
#pragma once
#include <algorithm>
#include <cmath>
#include <complex>
#include <numeric>
#include <type_traits>
#include <vector>

// Householder's reflections make the matrix real and tridiagonal, and the implicit QL algorithm makes that diagonal.
// Golub and Van Loan, Matrix Computations, chapter 8.
template <class T>
class Hermitian {
    static constexpr bool COMPLEX = !std::is_same_v<T, double>;  // else the loops leave the imaginary parts out
    typedef std::complex<double> Complex;
    typedef std::vector<double> Reals;
    const int n, stride;
    Reals re, im;  // the matrix; row k ends up with the k-th reflector, scaled so that P = 1 - v v†
    Reals diagonal, beside, rotated;
    std::vector<Complex> phases;

    void reflect(int k) {
        const int first = k + 1, m = n - first;
        double *__restrict vr = &re[k * stride + first], *__restrict vi = &im[k * stride + first], squares = 0;
        for (int i = 0; i < m; ++i) vi[i] = -vi[i], squares += vr[i] * vr[i] + vi[i] * vi[i];  // now the column
        const double length = std::sqrt(squares), lead = std::sqrt(vr[0] * vr[0] + vi[0] * vi[0]);
        const Complex sign = lead > 1e-140 ? Complex(vr[0], vi[0]) / lead : 1.0;
        beside[k] = length, phases[first] = -sign * phases[k];
        const double scale = length > 1e-140 ? 1 / std::sqrt(squares + length * lead) : 0;
        vr[0] += sign.real() * length, vi[0] += sign.imag() * length;
        for (int i = 0; i < m; ++i) vr[i] *= scale, vi[i] *= scale;

        // P A P = A - v w† - w v†, with w = A v - (v† A v / 2) v.
        double *__restrict wr = &rotated[0], *__restrict wi = &rotated[stride], half = 0;
        std::fill_n(wr, m, 0.0), std::fill_n(wi, m, 0.0);
        for (int j = 0; j < m; ++j) {
            const double *ar = &re[(first + j) * stride + first], *ai = &im[(first + j) * stride + first];
            const double x = vr[j], y = vi[j];
#pragma omp simd
            for (int i = 0; i < m; ++i) {
                wr[i] += ar[i] * x;
                if constexpr (COMPLEX) wr[i] += ai[i] * y, wi[i] += ar[i] * y - ai[i] * x;
            }
        }
        for (int i = 0; i < m; ++i) half += (vr[i] * wr[i] + vi[i] * wi[i]) / 2;
        for (int i = 0; i < m; ++i) wr[i] -= half * vr[i], wi[i] -= half * vi[i];
        for (int j = 0; j < m; ++j) {
            double *ar = &re[(first + j) * stride + first], *ai = &im[(first + j) * stride + first];
            const double x = vr[j], y = vi[j], s = wr[j], t = wi[j];
#pragma omp simd
            for (int i = 0; i < m; ++i) {
                ar[i] -= x * wr[i] + s * vr[i];
                if constexpr (COMPLEX) ar[i] -= y * wi[i] + t * vi[i], ai[i] -= y * wr[i] - x * wi[i] + t * vr[i] - s * vi[i];
            }
        }
    }

    // One step with Wilkinson's shift on the rows from `low` to `high`. The rows of `rotated` become the eigenvectors.
    void sweep(int low, int high) {
        const double ratio = (diagonal[low + 1] - diagonal[low]) / (2 * beside[low]);
        const double shift = diagonal[low] - beside[low] / (ratio + std::copysign(std::hypot(ratio, 1.0), ratio));
        double lead = diagonal[high] - shift, sine = 1, cosine = 1, change = 0;
        for (int i = high - 1; i >= low; --i) {
            const double bulge = sine * beside[i], rest = cosine * beside[i];
            const double length = beside[i + 1] = std::sqrt(bulge * bulge + lead * lead);
            if (length == 0) {
                diagonal[i + 1] -= change, beside[high] = 0;
                return;
            }
            sine = bulge / length, cosine = lead / length;
            const double upper = diagonal[i + 1] - change, mixed = (diagonal[i] - upper) * sine + 2 * cosine * rest;
            change = sine * mixed, diagonal[i + 1] = upper + change, lead = cosine * mixed - rest;
            double *__restrict a = &rotated[i * stride], *__restrict b = a + stride;
#pragma omp simd
            for (int j = 0; j < stride; ++j) {
                const double x = a[j], y = b[j];
                a[j] = cosine * x - sine * y, b[j] = sine * x + cosine * y;
            }
        }
        diagonal[low] -= change, beside[low] = lead, beside[high] = 0;
    }

    void diagonalize() {
        double size = 0;
        for (int i = 0; i < n; ++i) size = std::max(size, std::abs(diagonal[i]) + beside[i]);
        std::fill(rotated.begin(), rotated.end(), 0.0);
        for (int i = 0; i < n; ++i) rotated[i * stride + i] = 1;
        for (int low = 0; low < n; ++low)
            for (int step = 0; step < 60; ++step) {  // three are usual
                int high = low;
                while (high < n - 1 && std::abs(beside[high]) > 1e-16 * size) ++high;
                if (high == low) break;
                sweep(low, high);
            }
    }

    // Apply the reflectors to vectors[n][count], whose real and imaginary parts are apart.
    void reflect_back(int count, double* __restrict xr, double* __restrict xi) const {
        Reals sums(2 * count);
        double *__restrict sr = &sums[0], *__restrict si = &sums[count];
        for (int k = n - 2; k >= 0; --k) {
            std::fill(sums.begin(), sums.end(), 0.0);
            for (int i = k + 1; i < n; ++i) {
                const double x = re[k * stride + i], y = im[k * stride + i], *a = xr + i * count, *b = xi + i * count;
#pragma omp simd
                for (int c = 0; c < count; ++c) {
                    sr[c] += x * a[c];
                    if constexpr (COMPLEX) sr[c] += y * b[c], si[c] += x * b[c] - y * a[c];
                }
            }
            for (int i = k + 1; i < n; ++i) {
                double x = re[k * stride + i], y = im[k * stride + i], *a = xr + i * count, *b = xi + i * count;
#pragma omp simd
                for (int c = 0; c < count; ++c) {
                    a[c] -= x * sr[c];
                    if constexpr (COMPLEX) a[c] += y * si[c], b[c] -= x * si[c] + y * sr[c];
                }
            }
        }
    }

   public:
    // Only the lower triangle is read.
    Hermitian(int n, const T* matrix)
        : n(n), stride((n + 3) / 4 * 4), re(n * stride), im(n * stride), diagonal(n), beside(n),
          rotated((n + 1) * stride), phases(n, 1.0) {
        for (int i = 0; i < n; ++i)
            for (int j = 0; j <= i; ++j) {
                re[i * stride + j] = re[j * stride + i] = std::real(matrix[i * n + j]);
                im[j * stride + i] = -(im[i * stride + j] = i > j ? std::imag(matrix[i * n + j]) : 0);
            }
    }

    void lowest(int count, double* values, T* vectors) {
        for (int k = 0; k < n - 1; ++k) reflect(k);
        for (int k = 0; k < n; ++k) diagonal[k] = re[k * stride + k];
        diagonalize();
        std::vector<int> order(n);
        std::iota(order.begin(), order.end(), 0);
        std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return diagonal[a] < diagonal[b]; });
        const int padded = (count + 3) / 4 * 4;
        Reals xr(n * padded), xi(n * padded);
        for (int c = 0; c < count; ++c) {
            values[c] = diagonal[order[c]];
            for (int i = 0; i < n; ++i) {
                const Complex entry = phases[i] * rotated[order[c] * stride + i];
                xr[i * padded + c] = entry.real(), xi[i * padded + c] = entry.imag();
            }
        }
        reflect_back(padded, xr.data(), xi.data());
        for (int i = 0; i < n; ++i)
            for (int c = 0; c < count; ++c) {
                vectors[i * count + c] = xr[i * padded + c];
                if constexpr (COMPLEX) vectors[i * count + c].imag(xi[i * padded + c]);
            }
    }
};
