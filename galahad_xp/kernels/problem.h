// One problem of a batch, copied into padded arrays.
#pragma once

#include "batch.h"
#include "products.h"

namespace gx {

// The columns of A, and what follows from them and the weights. A batch with one A prepares it once.
struct Matrix {
    int o, n, height, width;  // the last two are padded
    double* columns;
    double* squares;  // the diagonal of the Gram matrix
    double* gram;     // null if there is none
    int* spans;       // where the nonzeros of each of its rows begin and end
    bool is_banded = false;

    KERNEL Matrix(const Batch& batch, Arena& arena, bool with_columns, bool with_gram)
        : o(batch.o), n(batch.n), height(padded(o)), width(padded(n)) {
        columns = with_columns ? arena.numbers(Index(n) * height) : nullptr;
        squares = arena.numbers(width);
        gram = batch.is_gram ? columns : with_gram ? arena.numbers(Index(n) * width) : nullptr;
        spans = arena.indices(2 * Index(n));
    }

    KERNEL double* column(int j) const { return columns + Index(j) * height; }
    KERNEL double* row(int j) const { return gram + Index(j) * width; }

    // Copy a matrix of this height by columns, in strips that stay in the cache whichever way it is laid out.
    ROUTINE void gather(const Input& from, Index problem, int rows, double* to) const {
        constexpr int STRIP = 128;
        constexpr int ABREAST = 4;
        const int length = padded(rows);
        const int strip = from.next_row == 1 ? rows : STRIP;
        team::each(n, [&](int j) { pack(to + Index(j) * length + length - WIDTH) = Pack{}; });
        for (int first = 0; first < rows; first += strip) {
            const int count = rows - first < strip ? rows - first : strip;
            const int whole = from.next_row == 1 ? 0 : n / ABREAST * ABREAST;
            auto corner = [&](int j) { return to + Index(j) * length + first; };
            team::each<ABREAST>(
                whole, [&](int j) { copy_block<ABREAST>(from, &from(problem, first, j), count, corner(j), length); });
            team::each(n - whole, [&](int j) {
                copy_block<1>(from, &from(problem, first, whole + j), count, corner(whole + j), length);
            });
        }
    }

    // `w` is null for weights of one. The scratch space takes two columns.
    ROUTINE void weigh(const Batch& batch, const double* w, bool takes_given, double* scratch) {
        if (takes_given && batch.gram.first) {
            const Input& given = batch.gram;  // it is symmetric, so it is read along whichever side lies together
            const bool by_rows = given.next_column == 1;
            gather({given.first, by_rows ? 1 : given.next_row, by_rows ? given.next_row : given.next_column, 0}, 0, n,
                   gram);
        } else if (gram && !batch.is_gram) {
            form_gram(w, scratch);
        }
        team::each(width, [&](int j) {
            Pack sum{};
            for (int i = 0; !gram && j < n && i < height; i += WIDTH) {
                sum += pack(column(j) + i) * (w ? pack(w + i) * pack(column(j) + i) : pack(column(j) + i));
            }
            squares[j] = gram && j < n ? row(j)[j] : total(sum);
        });
        is_banded = gram && find_spans() < 0.25 * n * width;
    }

  private:
    template <int COLUMNS>
    KERNEL static void copy_block(Input layout, const double* source, int rows, double* target, Index length) {
        for (int i = 0; i < rows; i++) {
            for (int k = 0; k < COLUMNS; k++) {
                target[k * length + i] = source[i * layout.next_row + k * layout.next_column];
            }
        }
    }

    KERNEL void form_gram(const double* w, double* scratch) {
        team::each(n, [&](int j) { pack(row(j) + width - WIDTH) = Pack{}; });
        for (int j = 0; j < n; j += 2) {
            const int pair[2] = {j, j + 1 < n ? j + 1 : j};
            const double* vectors[2];
            for (int k = 0; k < 2; k++) {
                double* weighted = scratch + k * height;
                team::each_pack(w ? height : 0,
                                [&](int i) { pack(weighted + i) = pack(w + i) * pack(column(pair[k]) + i); });
                vectors[k] = w ? weighted : column(pair[k]);
            }
            auto keep = [&](int i, int k, double product) { row(j + i)[pair[k]] = row(pair[k])[j + i] = product; };
            cross<false, 2>([&](int i) { return column(j + i); }, n - j, vectors, height, keep);
        }
    }

    KERNEL double find_spans() {
        return team::sum(n, [&](int j) {
            int begin = 0;
            int end = n;
            while (begin < j && row(j)[begin] == 0) {
                begin++;
            }
            while (end > j + 1 && row(j)[end - 1] == 0) {
                end--;
            }
            spans[2 * j] = begin / WIDTH * WIDTH;
            spans[2 * j + 1] = padded(end);
            return spans[2 * j + 1] - spans[2 * j];
        });
    }
};

KERNEL bool forms_gram(const Batch& batch) { return batch.settings.forms_gram != 0; }

ROUTINE void read(const Input& from, Index problem, int size, double absent, double* to) {
    team::each(padded(size), [&](int i) { to[i] = i >= size ? 0.0 : from.first ? from(problem, i) : absent; });
}

// The matrix that all the problems share.
struct SharedMatrix : Matrix {
    double* w;

    KERNEL SharedMatrix(const Batch& batch, Arena& arena)
        : Matrix(batch, arena, true, batch.gram.first || forms_gram(batch)), w(arena.numbers(3 * Index(height))) {}

    KERNEL void prepare(const Batch& batch) {
        const bool is_weighted = batch.w.first && batch.shares_weights();
        gather(batch.A, 0, o, columns);
        read(batch.w, 0, is_weighted ? o : 0, 1, w);
        weigh(batch, is_weighted ? w : nullptr, true, w + height);
    }
};

struct Problem {
    const Batch& batch;
    const int o, n, height, width, cohorts;
    const bool is_gram;
    Matrix own;
    Matrix A;
    double *b, *w, *x_s, *linear, *lower, *upper, *totals, *scratch;
    double* unit;  // one over the length of each column, with sigma in it
    int* cohort;   // -1 for none
    double sigma = 0;
    bool has_terms = false;  // whether sigma or the linear term adds to the gradient

    KERNEL Problem(const Batch& batch, Arena& arena)
        : batch(batch), o(batch.o), n(batch.n), height(padded(o)), width(padded(n)), cohorts(batch.cohorts),
          is_gram(batch.is_gram),
          own(batch, arena, !batch.shares_matrix(), forms_gram(batch) || (batch.gram.first && batch.count == 1)),
          A(own), b(arena.numbers(height)), w(arena.numbers(height)), x_s(arena.numbers(width)),
          linear(arena.numbers(width)), lower(arena.numbers(width)), upper(arena.numbers(width)),
          totals(arena.numbers(padded(cohorts))), scratch(arena.numbers(2 * Index(height))), unit(arena.numbers(width)),
          cohort(arena.indices(n)) {}

    // False if the data are invalid or out of range. What all the problems share is read only for the first.
    ROUTINE bool load(Index problem, const Matrix* shared) {
        auto renew = [&](const Input& from, int size, double absent, double* to) {
            const bool is_new = !is_loaded || from.next_problem != 0;
            read(from, problem, is_new ? size : 0, absent, to);
            return is_new;
        };
        const double earlier_sigma = sigma;
        const double* earlier_squares = A.squares;
        sigma = batch.sigma.first ? batch.sigma(problem) : 0.0;
        has_terms = sigma != 0 || batch.linear.first;
        renew(batch.b, o, 0, b);
        renew(batch.w, o, 1, w);
        bool has_changed = renew(batch.x_s, n, 0, x_s);
        has_changed |= renew(batch.linear, n, 0, linear);
        has_changed |= renew(batch.lower, n, -HUGEST * 2, lower);
        has_changed |= renew(batch.upper, n, HUGEST * 2, upper);
        has_changed |= renew(batch.totals, cohorts, 1, totals);
        team::each(is_loaded ? 0 : n, [&](int j) {
            const Index label = batch.cohort.first ? batch.cohort(0, j) : 0;
            cohort[j] = label >= 0 && label < cohorts ? int(label) : -1;
        });
        choose_matrix(problem, shared);
        if (!is_loaded || A.squares == own.squares || A.squares != earlier_squares || sigma != earlier_sigma) {
            has_sound_columns = scale_columns();
        }
        has_sound_variables = has_changed ? check_variables() : has_sound_variables;
        is_loaded = true;
        return has_sound_columns && has_sound_variables && check_rows();
    }

    // The gradient of the terms beside A.
    KERNEL double further(int j, const double* x) const { return linear[j] + sigma * (x[j] - x_s[j]); }

    // Whether a Gram matrix is symmetric and semidefinite to rounding. `L` takes n rows of `stride` numbers.
    KERNEL bool is_semidefinite(double* L, int stride) const {
        const double slack = 100 * EPS * sqrt(double(n));
        team::each(n * stride, [&](int i) { L[i] = 0; });
        for (int j = 0; j < n; j++) {
            auto row = [&](int i) { return L + (j + i) * stride; };
            dots(row, n - j, row(0), padded(j), [&](int i, double product) {
                const double entry = A.row(j)[j + i];
                const double skew = fabs(entry - A.row(j + i)[j]) * unit[j] * unit[j + i];
                scratch[i] = skew <= 4 * EPS ? entry - product : HUGEST * 2;
            });
            const double pivot = scratch[0] + slack * A.squares[j];
            if (!(pivot > 0 && is_finite(pivot))) {
                return false;
            }
            team::each(n - j, [&, factor = 1 / sqrt(pivot)](int i) { row(i)[j] = scratch[i] * factor; });
        }
        return true;
    }

  private:
    bool is_loaded = false;
    bool has_sound_columns = false;
    bool has_sound_variables = false;

    KERNEL void choose_matrix(Index problem, const Matrix* shared) {
        if (shared && (batch.shares_weights() || team::sum(o, [&](int i) { return w[i] != 1; }) == 0)) {
            A = *shared;
            return;
        }
        if (shared) {
            own.columns = shared->columns;
        } else {
            own.gather(batch.A, problem, o, own.columns);
        }
        own.weigh(batch, batch.w.first ? w : nullptr, batch.count == 1, scratch);
        A = own;
    }

    KERNEL bool scale_columns() {
        const double most = batch.settings.largest * batch.settings.largest;
        const Choice longest = team::best(n, 0, [&](int j) { return A.squares[j] + sigma; });
        const double faults = team::sum(width, [&](int j) {
            const double square = A.squares[j] + sigma;
            unit[j] = 1 / sqrt(square > 0 ? square : longest.value);  // a zero column borrows a scale
            return j < n && !(square <= most && (square == 0 || square * most >= 1));
        });
        return faults == 0 && sigma >= 0 && longest.index >= 0;
    }

    KERNEL bool check_variables() const {
        auto is_plain = [&](double bound) { return fabs(bound) < batch.settings.infinity || !is_finite(bound); };
        auto is_sound = [&](int j) {
            const bool has_room = lower[j] <= upper[j] && lower[j] <= HUGEST && upper[j] >= -HUGEST;
            return has_room && is_plain(lower[j]) && is_plain(upper[j]) && is_finite(x_s[j] + linear[j]);
        };
        return team::sum(n, [&](int j) { return !is_sound(j); }) == 0;
    }

    // A missing value, which is NaN with the weight 0, becomes zero.
    KERNEL bool check_rows() {
        const double faults = team::sum(batch.w.first ? o : 0, [&](int i) {
            b[i] = w[i] == 0 && b[i] != b[i] ? 0.0 : b[i];
            return !(w[i] >= 0);
        });
        const double square = team::sum_packs(height, [&](int i) { return pack(w + i) * pack(b + i) * pack(b + i); });
        return faults == 0 && sqrt(square) <= batch.settings.largest;
    }
};

}  // namespace gx
