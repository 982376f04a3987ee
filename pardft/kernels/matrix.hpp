// Small matrices, real or complex, with just the algebra that the Davidson solver's subspace needs.
#pragma once
#include <algorithm>
#include <complex>
#include <type_traits>
#include <vector>

inline double conjugate(double x) { return x; }
inline std::complex<double> conjugate(std::complex<double> x) { return std::conj(x); }

template <class T>
struct Matrix {
    int rows = 0, columns = 0;
    std::vector<T> data;  // row by row

    Matrix() = default;
    Matrix(int rows, int columns) : rows(rows), columns(columns), data(size_t(rows) * columns) {}
    template <class Other>
    explicit Matrix(const Matrix<Other>& b) : rows(b.rows), columns(b.columns), data(b.data.begin(), b.data.end()) {}

    // With entry(i, j) in each place.
    template <class Entry>
    static Matrix of(int rows, int columns, Entry entry) {
        Matrix result(rows, columns);
        for (int i = 0; i < rows; ++i)
            for (int j = 0; j < columns; ++j) result(i, j) = entry(i, j);
        return result;
    }
    static Matrix identity(int n) {
        return of(n, n, [](int i, int j) { return double(i == j); });
    }

    T& operator()(int i, int j) { return data[i * columns + j]; }
    const T& operator()(int i, int j) const { return data[i * columns + j]; }

    Matrix adjoint() const {
        return of(columns, rows, [&](int i, int j) { return conjugate((*this)(j, i)); });
    }
    Matrix between(int first, int end) const {
        return of(end - first, columns, [&](int i, int j) { return (*this)(first + i, j); });
    }
    // [[*this, right], [below, corner]], with zeros if there is nothing below.
    Matrix bordered(const Matrix& right, const Matrix& corner, const Matrix* below = nullptr) const {
        return of(rows + corner.rows, columns + corner.columns, [&](int i, int j) {
            if (i < rows) return j < columns ? (*this)(i, j) : right(i, j - columns);
            return j >= columns ? corner(i - rows, j - columns) : below ? (*below)(i - rows, j) : T();
        });
    }

    friend Matrix operator+(Matrix a, const Matrix& b) {
        for (size_t i = 0; i < a.data.size(); ++i) a.data[i] += b.data[i];
        return a;
    }
    friend Matrix operator-(Matrix a, const Matrix& b) {
        for (size_t i = 0; i < a.data.size(); ++i) a.data[i] -= b.data[i];
        return a;
    }
    friend Matrix operator*(double factor, Matrix a) {
        for (T& entry : a.data) entry *= factor;
        return a;
    }
    // A complex product is a real one, of the parts of a with the rows of b and of i b.
    friend Matrix operator*(const Matrix& a, const Matrix& b) {
        constexpr int PARTS = sizeof(T) / sizeof(double), STRIP = 16;
        const int depth = a.columns * PARTS, width = b.columns * PARTS, padded = (width + STRIP - 1) / STRIP * STRIP;
        std::vector<double> right(size_t(depth) * padded);
        for (int k = 0; k < b.rows; ++k)
            for (int j = 0; j < b.columns; ++j) {
                T* row = reinterpret_cast<T*>(&right[k * PARTS * padded]);
                row[j] = b(k, j);
                if constexpr (PARTS == 2) row[padded / 2 + j] = {-b(k, j).imag(), b(k, j).real()};
            }
        Matrix result(a.rows, b.columns);
        for (int i = 0; i < a.rows; ++i) {
            const double* factors = reinterpret_cast<const double*>(a.data.data()) + i * depth;
            for (int first = 0; first < width; first += STRIP) {
                double sums[STRIP] = {};
                for (int k = 0; k < depth; ++k) {
#pragma omp simd
                    for (int j = 0; j < STRIP; ++j) sums[j] += factors[k] * right[k * padded + first + j];
                }
                std::copy_n(sums, std::min(STRIP, width - first), reinterpret_cast<double*>(&result(i, 0)) + first);
            }
        }
        return result;
    }
};
