// The small eigenproblems of the Davidson solver. solvers/subspace.py explains them, line by line.
#pragma once
#include "hermitian.hpp"
#include "matrix.hpp"

template <class T>
struct Eigenpairs {
    std::vector<double> values;
    Matrix<T> vectors;

    Eigenpairs(const Matrix<T>& matrix, int count) : values(count), vectors(matrix.rows, count) {
        if (count) Hermitian<T>(matrix.rows, matrix.data.data()).lowest(count, values.data(), vectors.data.data());
    }
    // The same pairs, in terms of the functions that make the directions.
    Eigenpairs& along(const Matrix<T>& directions) { return vectors = directions * vectors, *this; }
};

template <class T>
Matrix<T> orthonormal_directions(const Matrix<T>& overlap, double least) {
    const Eigenpairs<T> pairs(overlap, overlap.rows);
    const int lost = std::count_if(pairs.values.begin(), pairs.values.end(), [=](double x) { return !(x > least); });
    Matrix<T> directions(overlap.rows, overlap.rows - lost);
    for (int j = 0; j < directions.columns; ++j) {
        const double scale = 1 / std::sqrt(pairs.values[lost + j]);
        for (int i = 0; i < overlap.rows; ++i) directions(i, j) = pairs.vectors(i, lost + j) * scale;
    }
    return directions;
}

// At most `count` of them.
template <class T>
Eigenpairs<T> ritz_pairs(const Matrix<T>& hamiltonian, const Matrix<T>& overlap, int count) {
    const Matrix<T> one = Matrix<T>::identity(overlap.rows), deviation = overlap - one;
    double squares = 0;
    for (const T& entry : deviation.data) squares += std::norm(entry);
    const Matrix<T> directions = squares < 1e-8 ? one - 0.5 * deviation + 0.375 * (deviation * deviation)
                                                : orthonormal_directions(overlap, 1e-4);
    const Matrix<T> orthonormal = directions.adjoint() * (0.5 * (hamiltonian + hamiltonian.adjoint())) * directions;
    return Eigenpairs<T>(orthonormal, std::min(count, orthonormal.rows)).along(directions);
}

template <class T>
class Subspace {
    typedef Matrix<T> M;
    const std::vector<double> levels;
    M directions, hamiltonian;

   public:
    explicit Subspace(const std::vector<double>& levels) : levels(levels), directions(M::identity(levels.size())) {
        hamiltonian = M::of(levels.size(), levels.size(), [&](int i, int j) { return i == j ? levels[i] : 0; });
    }

    Eigenpairs<T> extend(M overlap, M coupling) {
        const int bands = levels.size(), old = directions.rows, size = overlap.rows;
        std::vector<double> scale;
        for (int i = old; i < size; ++i) scale.push_back(1 / std::sqrt(std::real(overlap(i, i - old)) + 1e-300));
        for (int i = 0; i < size; ++i)
            for (int j = 0; j < size - old; ++j) {
                const double both = scale[j] * (i < old ? 1 : scale[i - old]);
                overlap(i, j) *= both, coupling(i, j) *= both;
                if (i < bands) coupling(i, j) += levels[i] * overlap(i, j);
            }
        const M adjoint = directions.adjoint();
        const M inside = adjoint * overlap.between(0, old), mixed = adjoint * coupling.between(0, old);

        const M inside_adjoint = inside.adjoint();
        const M added = orthonormal_directions(overlap.between(old, size) - inside_adjoint * inside, 1e-3);
        const M rest = mixed - hamiltonian * inside;
        const M corner = coupling.between(old, size) - inside_adjoint * rest - mixed.adjoint() * inside;
        const M beside = rest * added, below = beside.adjoint();
        hamiltonian = hamiltonian.bordered(beside, added.adjoint() * corner * added, &below);
        const M scaled = M::of(added.rows, added.columns, [&](int i, int j) { return scale[i] * added(i, j); });
        directions = directions.bordered(-1.0 * (directions * (inside * added)), scaled);
        return Eigenpairs<T>(hamiltonian, bands).along(directions);
    }
};
