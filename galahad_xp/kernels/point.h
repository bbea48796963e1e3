// A point, and its backward error. This repeats the test of lsq/judge.py, which explains it.
#pragma once

#include "face.h"

namespace gx {

struct Point {
    const Problem& problem;
    double* x;
    double* y;      // the residual, or what stands for it to within rounding
    double* g;      // the gradient that y gives
    double* rows;   // the terms of each row, |A||x| + |b|
    double* terms;  // those of each entry of the gradient, where they are needed
    double *weighted, *fresh, *values;
    int* list;

    KERNEL Point(const Problem& problem, Arena& arena)
        : problem(problem), x(arena.numbers(problem.width)), y(arena.numbers(problem.height)),
          g(arena.numbers(problem.width)), rows(arena.numbers(problem.height)), terms(arena.numbers(problem.width)),
          weighted(arena.numbers(problem.height)), fresh(arena.numbers(problem.height)),
          values(arena.numbers(problem.width)), list(arena.indices(problem.n + 1)) {}

    // out += A v, and magnitudes += |A||v|, by the nonzeros of v.
    KERNEL void add_product(const double* v, double* out, double* magnitudes) {
        const int count = team::select(problem.n, list, [&](int j) { return v[j] != 0; });
        auto column = [&](int i) { return problem.A.column(list[i]); };
        team::each(count, [&](int i) { values[i] = v[list[i]]; });
        combine(column, values, count, problem.height, out, out);
        combine<true>(column, values, count, magnitudes ? problem.height : 0, magnitudes, magnitudes);
    }

    // Compute the residual afresh. If y has followed the steps, it is kept as far as the rounding of each row allows.
    KERNEL void refresh(bool keeps_y) {
        team::each_pack(problem.height, [&](int i) {
            pack(fresh + i) = -pack(problem.b + i);
            pack(rows + i) = magnitude(pack(problem.b + i));
        });
        add_product(x, fresh, rows);
        const double rounding = problem.batch.settings.rounding;
        team::each_pack(problem.height, [&](int i) {
            const Pack r = pack(fresh + i);
            const Pack slack = rounding * pack(rows + i);
            pack(y + i) = keeps_y ? clipped(pack(y + i), r - slack, r + slack) : r;
        });
    }

    // The gradient for a residual, in all the variables or in those of a pool.
    KERNEL void differentiate(const double* residual, const int* pool = nullptr, int count = 0) {
        auto variable = [&](int i) { return pool ? pool[i] : i; };
        auto keep = [&](int i, double product) {
            g[variable(i)] = problem.has_terms ? product + problem.further(variable(i), x) : product;
        };
        if (problem.is_gram) {
            team::each(problem.n, [&](int j) { keep(j, residual[j]); });
            return;
        }
        team::each_pack(problem.height, [&](int i) { pack(weighted + i) = pack(problem.w + i) * pack(residual + i); });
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

    // The backward error. Rows that are fitted to rounding are first tried with a residual of zero.
    KERNEL double measure(const Face& face) {
        const double rounding = problem.is_gram ? 0.0 : problem.batch.settings.rounding;
        const double removed = team::sum_packs(problem.height, [&](int i) {
            const Pack kept = magnitude(pack(fresh + i)) <= rounding * pack(rows + i) ? Pack{} : pack(y + i);
            pack(fresh + i) = kept;
            return magnitude(pack(y + i) - kept);
        });
        if (removed > 0) {
            const double error = error_for(face, fresh);
            if (error <= problem.batch.settings.goal * sqrt(double(problem.n))) {
                copy(fresh, y, problem.height);
                return error;
            }
        }
        return error_for(face, y);
    }

    // Whether the test, though passed, may have been blind to some of the data. Then the passes of lsq/ take over.
    KERNEL bool is_drowned() const {
        auto drowned = [&](int i) {
            const double linear = fabs(problem.linear[list[i]]);
            return linear > 0 && linear < 1e-8 * terms[list[i]];
        };
        if (team::sum(problem.batch.linear.first ? suspects : 0, drowned) > 0) {
            return true;
        }
        auto largest = [&](auto merit) { return team::best_of_packs(problem.height, merit).value; };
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

  private:
    int suspects = 0;  // the variables in `list` whose terms were needed

    // Far from a solution, it is only a lower bound.
    KERNEL double error_for(const Face& face, const double* residual) {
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
