// The C interface of the kernels. native.py calls it, and twins.py says in NumPy what each function does.
#include "columns.hpp"
#include "fields.hpp"
#include "planes.hpp"
#include "products.hpp"

#define EXPORT extern "C" __attribute__((visibility("default")))

#if defined(__AVX512F__)
constexpr int WIDEST = 64, NARROWEST = 32;
#elif defined(__AVX2__)
constexpr int WIDEST = 32, NARROWEST = 32;
#else
constexpr int WIDEST = 16, NARROWEST = 16;
#endif

namespace {

typedef Lanes<double, WIDEST / 8> Doubles;
typedef std::complex<double> Complex;
// AVX-512 has 32 vector registers, and the others at least 16.
typedef Products<Lanes<float, WIDEST / 4>, WIDEST == 64 ? 4 : 2, 6> SingleProducts;

// Calls body with a null pointer to the Lanes of that precision and number of lanes.
template <class Body>
void with_lanes(int is_double, int lanes, Body body) {
    if (is_double && lanes == WIDEST / 8) return body(static_cast<Lanes<double, WIDEST / 8>*>(nullptr));
    if (is_double) return body(static_cast<Lanes<double, NARROWEST / 8>*>(nullptr));
    if (lanes == WIDEST / 4) return body(static_cast<Lanes<float, WIDEST / 4>*>(nullptr));
    return body(static_cast<Lanes<float, NARROWEST / 4>*>(nullptr));
}

}  // namespace

EXPORT int vector_bytes(int widest) { return widest ? WIDEST : NARROWEST; }

// The width in bytes of the vectors that this processor has.
EXPORT int processor_vector_bytes() {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq")) return 64;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
    return 16;
}

EXPORT void to_columns(const Geometry* geometry, int is_double, int lanes, int bands, const void* coefficients,
                       void* buffer) {
    with_lanes(is_double, lanes, [&](auto* type) {
        typedef std::remove_pointer_t<decltype(type)> C;
        Columns<C>(*geometry).out(coefficients, bands, static_cast<C*>(buffer));
    });
}

EXPORT void from_columns(const Geometry* geometry, int is_double, int lanes, int bands, const void* buffer,
                         const void* diagonal, const void* coefficients, void* result) {
    with_lanes(is_double, lanes, [&](auto* type) {
        typedef std::remove_pointer_t<decltype(type)> C;
        Columns<C>(*geometry).back(static_cast<const C*>(buffer), bands,
                                   static_cast<const typename C::Real*>(diagonal), coefficients, result);
    });
}

EXPORT void multiply_planes(const Geometry* geometry, int is_double, int lanes, void* buffer, const void* potential) {
    with_lanes(is_double, lanes, [&](auto* type) {
        typedef std::remove_pointer_t<decltype(type)> C;
        Planes<C>(*geometry).multiply(static_cast<C*>(buffer), static_cast<const typename C::Real*>(potential));
    });
}

EXPORT void add_density(const Geometry* geometry, int is_double, int lanes, int bands, int sets, const void* buffer,
                        const double* weights, double* density) {
    with_lanes(is_double, lanes, [&](auto* type) {
        typedef std::remove_pointer_t<decltype(type)> C;
        Planes<C>(*geometry).add_density(static_cast<const C*>(buffer), bands, sets, weights, density);
    });
}

EXPORT void transform_columns(int nz, long width, int out, Complex* columns) {
    FieldAxis<Doubles>(nz).strided(columns, width, out);
}

EXPORT void planes_to_real(const Geometry* geometry, const Complex* buffer, double* values) {
    const Geometry& g = *geometry;
    FieldPlane<Doubles> plane(g.nx, g.ny, g.rows);
    for (long z = 0; z < g.planes; ++z) {
        std::fill(plane.spectrum.begin(), plane.spectrum.end(), 0);
        for (int c = 0; c < g.all_columns; ++c) plane.spectrum[g.y[c] * g.rows + g.row[c]] = buffer[g.base[c] + z * g.stride[c]];
        plane.to_real(values + z * g.ny * g.nx);
    }
}

EXPORT void planes_to_fourier(const Geometry* geometry, const double* values, Complex* buffer) {
    const Geometry& g = *geometry;
    const double scale = 1.0 / g.nx / g.ny / g.nz;
    FieldPlane<Doubles> plane(g.nx, g.ny, g.rows);
    for (long z = 0; z < g.planes; ++z) {
        plane.to_fourier(values + z * g.ny * g.nx);
        for (int c = 0; c < g.all_columns; ++c)
            buffer[g.base[c] + z * g.stride[c]] = plane.spectrum[g.y[c] * g.rows + g.row[c]] * scale;
    }
}

EXPORT void inner_products(int m, int n, long size, int complex, const float* left, const float* right, float* result) {
    SingleProducts::inner(left, m, right, n, size, complex, result);
}

EXPORT void combine(int m, int n, long size, int complex, int add, const float* rows, const float* matrix, float* out) {
    (complex ? SingleProducts::combine<true> : SingleProducts::combine<false>)(rows, m, matrix, n, size, add, out);
}

EXPORT void precondition(int bands, long size, float* __restrict residuals, const float* __restrict kinetic,
                         const double* band_kinetic, double* errors) {
    for (int band = 0; band < bands; ++band) {
        float* row = residuals + band * size;
        const float inverse = float(1 / band_kinetic[band]);
        float error = 0;
#pragma omp simd reduction(+ : error)
        for (long i = 0; i < size; ++i) {
            const float x = kinetic[i] * inverse, polynomial = 27 + x * (18 + x * (12 + 8 * x));
            const float step = row[i] * inverse * polynomial / (polynomial + 16 * x * x * x * x);
            error += step * row[i];
            row[i] = step;
        }
        errors[band] = error;
    }
}

EXPORT void complementary_error(long size, const double* x, double* result) {
    for (long i = 0; i < size; ++i) result[i] = std::erfc(x[i]);
}
