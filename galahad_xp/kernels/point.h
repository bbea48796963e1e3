// A point, and its backward error. This repeats the test of lsq/judge.py, which explains it.
#pragma once

#include "face.h"

namespace gx {

struct Point {
    const Problem& problem;
    double* x;
    double* y;                         // the residual, or what stands for it to within rounding
    double* g;                         // the gradient that y gives
    double* rows;                      // the terms of each row, |A||x| + |b|
    double* terms;                     // those of each entry of the gradient, where they are needed
    const double* weighted = nullptr;  // the residual of the last gradient, times the weights
    double *scaled, *tidied, *values;
    int* list;

    KERNEL Point(const Problem& problem, Arena& arena)
        : problem(problem), x(arena.numbers(problem.width)), y(arena.numbers(problem.height)),
          g(arena.numbers(problem.width)), rows(arena.numbers(problem.height)), terms(arena.numbers(problem.width)),
          scaled(arena.numbers(problem.height)), tidied(arena.numbers(problem.height)),
          values(arena.numbers(problem.width)), list(arena.indices(problem.n + 1)) {}

    // out += A v.
    ROUTINE void add_product(const double* v, double* out) {
        const int count = gather(v);
        combine([&](int i) { return problem.A.column(list[i]); }, values, count, count ? problem.height : 0, out, out);
    }

    // Put the nonzeros of v in `list` and `values`, and count them.
    KERNEL int gather(const double* v) {
        const int count = team::select(problem.n, list, [&](int j) { return v[j] != 0; });
        team::each(count, [&](int i) { values[i] = v[list[i]]; });
        return count;
    }

    // The residual and the gradient at x.
    ROUTINE void evaluate() {
        team::each_pack(problem.height, [b = problem.b, y = y](int i) { pack(y + i) = -pack(b + i); });
        add_product(x, y);
        differentiate(y);
    }

    // The gradient for a residual, in all the variables or in those of a pool.
    ROUTINE void differentiate(const double* residual, const int* pool = nullptr, int count = 0) {
        auto variable = [&](int i) { return pool ? pool[i] : i; };
        auto keep = [&](int i, double product) {
            g[variable(i)] = problem.has_terms ? product + problem.further(variable(i), x) : product;
        };
        if (problem.is_gram) {
            team::each(problem.n, [&](int j) { keep(j, residual[j]); });
            return;
        }
        weighted = problem.batch.w.first ? scaled : residual;
        team::each_pack(weighted == scaled ? problem.height : 0,
                        [&](int i) { pack(scaled + i) = pack(problem.w + i) * pack(residual + i); });
        auto column = [&](int i) { return problem.A.column(variable(i)); };
        dots(column, pool ? count : problem.n, weighted, problem.height, keep);
    }

    // The gradient less its cohort's multiplier.
    KERNEL double reduced(const Face& face, int j) const {
        const int anchor = face.anchor_of(j);
        return anchor < 0 ? g[j] : g[j] - g[anchor];
    }

    // That, if the variable can move against it.
    KERNEL double slope(const Face& face, int j) const {
        const double z = reduced(face, j);
        return (z > 0 ? x[j] > problem.lower[j] : x[j] < problem.upper[j]) ? z : 0.0;
    }

    KERNEL double further_terms(int j) const {
        const double cancelled = problem.batch.settings.cancelled * (fabs(x[j]) + fabs(problem.x_s[j]));
        return fabs(problem.linear[j]) + problem.sigma * (fabs(x[j] - problem.x_s[j]) + cancelled);
    }

    // The terms of one entry of the last gradient.
    KERNEL double terms_of(int j) const {
        if (problem.is_gram) {
            return problem.batch.settings.cancelled * rows[j] + further_terms(j);
        }
        const double* column = problem.A.column(j);
        auto term = [&](int i) { return magnitude(pack(column + i) * pack(weighted + i)); };
        return team::sum_packs(problem.height, term) + further_terms(j);
    }

    // The backward error, from a fresh residual. If y has followed the steps, it is kept in each row where it is
    // well within rounding of that. Rows that are fitted to rounding are first tried with a residual of zero.
    ROUTINE double measure(const Face& face, bool keeps_y) {
        const int count = gather(x);
        const int whole = problem.height / (4 * WIDTH) * (4 * WIDTH);
        Pack removed{};
        team::each<4 * WIDTH>(whole, [&](int i) { removed += refresh<4>(i, count, keeps_y); });
        team::each_pack(problem.height - whole, [&](int i) { removed += refresh<1>(whole + i, count, keeps_y); });
        if (team::summed(total(removed)) > 0 && !problem.is_gram) {
            const double error = error_for(face, tidied);
            if (error <= problem.batch.settings.goal * sqrt(double(problem.n))) {
                copy(tidied, y, problem.height);
                return error;
            }
        }
        return error_for(face, y);
    }

    // Whether the test, though passed, may have been blind to some of the data. Then the passes of lsq/ take over.
    ROUTINE bool is_drowned() const {
        auto drowned = [&](int i) {
            const double linear = fabs(problem.linear[list[i]]);
            return linear > 0 && linear < 1e-8 * terms[list[i]];
        };
        if (team::sum(problem.batch.linear.first ? suspects : 0, drowned) > 0) {
            return true;
        }
        auto largest = [&](auto merit) { return team::largest(problem.height, merit); };
        if (problem.is_gram) {
            const double data = largest([&](int i) { return magnitude(pack(problem.b + i)) * pack(problem.unit + i); });
            return data > 0 && largest([&](int i) { return pack(rows + i) * pack(problem.unit + i); }) > 1e8 * data;
        }
        // Some rows are far smaller than the residual of another, and none lies between.
        const double top = largest([&](int i) { return pack(weighted + i) * pack(y + i); });
        const double next = largest([&](int i) {
            const Pack square = pack(problem.w + i) * pack(rows + i) * pack(rows + i);
            return square < 1e-3 * top ? square : Pack{};
        });
        return next > 0 && next < 1e-8 * top;
    }

    // Whether the terms of some rows are far above those of all the others.
    KERNEL bool has_heavy_rows() const {
        auto square = [&](int i) { return pack(problem.w + i) * pack(rows + i) * pack(rows + i); };
        const double top = team::largest(problem.is_gram ? 0 : problem.height, square);
        const double next = team::largest(problem.is_gram ? 0 : problem.height,
                                          [&](int i) { return square(i) < 1e-6 * top ? square(i) : Pack{}; });
        return next > 0 && next < 1e-10 * top;
    }

  private:
    int suspects = 0;  // the variables in `list` whose terms were needed

    // For a few rows. `tidied` gets y without the rows that vanish, and what that removes is returned.
    template <int PACKS>
    ROUTINE Pack refresh(int at, int count, bool keeps_y) {
        Pack r[PACKS];
        Pack size[PACKS];
        for (int p = 0; p < PACKS; p++) {
            r[p] = -pack(problem.b + at + p * WIDTH);
            size[p] = magnitude(r[p]);
        }
        for (int i = 0; i < count; i++) {
            for (int p = 0; p < PACKS; p++) {
                const Pack term = values[i] * pack(problem.A.column(list[i]) + at + p * WIDTH);
                r[p] += term;
                size[p] += magnitude(term);
            }
        }
        Pack removed{};
        const double rounding = problem.batch.settings.rounding;
        for (int p = 0; p < PACKS; p++, at += WIDTH) {
            const Pack slack = rounding * size[p];
            const Pack followed = keeps_y ? pack(y + at) : r[p];
            const Pack residual = magnitude(followed - r[p]) <= slack / 2 ? followed : r[p];
            const Pack kept = magnitude(r[p]) <= slack ? Pack{} : residual;
            pack(y + at) = residual;
            pack(tidied + at) = kept;
            pack(rows + at) = size[p];
            removed += magnitude(residual - kept);
        }
        return removed;
    }

    // Far from a solution, it is only a lower bound.
    ROUTINE double error_for(const Face& face, const double* residual) {
        differentiate(residual);
        suspects = team::select(problem.n, list, [&](int j) { return face.place[j] >= 0 || slope(face, j) != 0; });
        auto ratio = [&](int j, auto terms_at) {
            const int anchor = face.anchor_of(j);
            const double z = slope(face, j);
            return z == 0 ? 0.0 : z / (terms_at(j) + (anchor < 0 ? 0.0 : terms_at(anchor)));
        };
        if (suspects > 2 * face.size) {
            auto claim = [&](int i) { return fabs(slope(face, list[i])) * problem.unit[list[i]]; };
            const int i = team::best(suspects, 0, claim).index;
            const double worst = i < 0 ? 0.0 : fabs(ratio(list[i], [&](int j) { return terms_of(j); }));
            if (worst > 1e6 * problem.batch.settings.goal) {
                suspects = 0;
                return worst;
            }
        }
        if (problem.is_gram) {
            team::each(suspects, [&](int i) { terms[list[i]] = terms_of(list[i]); });
        } else {
            auto keep = [&](int i, double product) { terms[list[i]] = product + further_terms(list[i]); };
            dots<true>([&](int i) { return problem.A.column(list[i]); }, suspects, weighted, problem.height, keep);
        }
        return sqrt(team::sum(suspects, [&](int i) {
            const double share = ratio(list[i], [&](int j) { return terms[j]; });
            return share * share;
        }));
    }
};

}  // namespace gx
