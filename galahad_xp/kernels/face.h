// The free variables, and the updated factor of their Hessian H.
//
// The factor is kept as its inverse: directions that span the steps on the face, keep the sums of the cohorts, and are
// orthonormal in the metric of H (Goldfarb and Idnani, 1983, Mathematical Programming 27, 1-33). So every solve is a
// product, which suits vector instructions and teams better than substitution does.
//
// With images, each direction v is stored after A v. These are the Q of a QR factorization by Gram and Schmidt's
// method, which keeps the digits that a Gram matrix loses.
#pragma once

#include "problem.h"

namespace gx {

struct Face {
    const Problem& problem;
    const int most;  // variables
    int size = 0;    // variables
    int rank = 0;    // directions
    int image = 0;   // the length of a direction's image, or zero
    int* variable;   // in each place
    int* place;      // of each variable, or -1 if it is held
    int* anchor;     // of each cohort: its free variable with the shortest column, or -1
    double *basis, *slope, *shares, *vector;

    KERNEL static int capacity(const Batch& batch) {
        const bool has_sigma = batch.sigma.first && (batch.sigma.next_problem != 0 || batch.sigma(0) != 0);
        const Index independent = batch.is_gram || has_sigma ? batch.n : Index(batch.o) + batch.cohorts + 1;
        return int(smaller(smaller(batch.n, double(independent)), larger(batch.settings.face, 1)));
    }

    KERNEL Face(const Problem& problem, Arena& arena, int most)
        : problem(problem), most(most), variable(arena.indices(most)), place(arena.indices(problem.n)),
          anchor(arena.indices(problem.cohorts)), basis(arena.numbers(Index(most) * (problem.height + padded(most)))),
          slope(arena.numbers(most)), shares(arena.numbers(most)),
          vector(arena.numbers(Index(problem.height) + padded(most))) {}

    KERNEL int length() const { return image + padded(size); }
    KERNEL double* direction(int d) const { return basis + Index(d) * (image + padded(most)); }
    KERNEL int anchor_of(int j) const { return problem.cohort[j] < 0 ? -1 : anchor[problem.cohort[j]]; }

    KERNEL void clear(bool with_images) {
        size = rank = 0;
        image = with_images ? problem.height : 0;
        team::each(problem.n, [&](int j) { place[j] = -1; });
        team::each(problem.cohorts, [&](int c) { anchor[c] = -1; });
    }

    // Become a copy of a face of the same capacity, which has no images.
    KERNEL void take(const Face& other) {
        size = other.size;
        rank = other.rank;
        image = 0;
        team::each(size, [&](int i) { variable[i] = other.variable[i]; });
        team::each(problem.n, [&](int j) { place[j] = other.place[j]; });
        team::each(problem.cohorts, [&](int c) { anchor[c] = other.anchor[c]; });
        copy(other.basis, basis, rank * padded(most));
    }

    // Give variable j the last place. No direction moves it yet.
    ROUTINE void admit(int j) {
        team::each(size % WIDTH == 0 ? rank : 0, [&](int d) { pack(direction(d) + image + size) = Pack{}; });
        team::once([&] {
            variable[size] = j;
            place[j] = size;
        });
        size++;
    }

    // Put the step of the newest variable, made conjugate to the others, in direction(rank). Returns its curvature.
    ROUTINE double conjugate() {
        const int j = variable[size - 1];
        const int partner = anchor_of(j);  // which moves the other way
        double* v = direction(rank);
        fill(v + image, padded(size), 0);
        team::once([&] {
            v[image + (partner < 0 ? size - 1 : place[partner])] = -1;
            v[image + size - 1] = 1;
        });
        copy(problem.A.column(j), v, image);
        add(-1, problem.A.column(partner < 0 ? j : partner), v, partner < 0 ? 0 : image);
        double curvature = 0;
        for (int pass = 0; pass < (image ? 5 : 2); pass++) {
            apply_metric(v, pass == 0 ? j : -1, partner);
            const double before = dot(v, vector, length());
            dots([&](int d) { return direction(d); }, rank, vector, length(),
                 [&](int d, double product) { shares[d] = -product; });
            combine([&](int d) { return direction(d); }, shares, rank, length(), v, v);
            curvature = before - team::sum(rank, [&](int d) { return shares[d] * shares[d]; });
            if (curvature > (image ? 0.25 : 1e-6) * before) {  // otherwise so much cancelled that it is done again
                break;
            }
        }
        return curvature;
    }

    // Keep that direction, with the objective's slope along it.
    ROUTINE void extend(double curvature, double its_slope) {
        const double factor = 1 / sqrt(curvature);
        double* v = direction(rank);
        team::each_pack(length(), [&](int i) { pack(v + i) *= factor; });
        team::once([&] { slope[rank] = its_slope * factor; });
        rank++;
    }

    // The newest variable becomes the anchor of its cohort, if it is the first or the better one.
    KERNEL void offer_anchor() {
        const int j = variable[size - 1];
        const int old = anchor_of(j);
        if (problem.cohort[j] >= 0 && (old < 0 || problem.unit[j] > problem.unit[old])) {
            team::once([&] { anchor[problem.cohort[j]] = j; });
        }
    }

    // Take out the variable in place i, and put the last one there. A reflection leaves it to a single direction.
    ROUTINE void hold(int i) {
        const Choice pivot = team::best(rank, 0, [&](int d) { return fabs(direction(d)[image + i]); });
        if (pivot.index >= 0) {
            reflect(i, pivot);
            rank--;
            copy(direction(rank), direction(pivot.index), length());
            team::once([&] { slope[pivot.index] = slope[rank]; });
        }
        const int j = variable[i];
        size--;
        team::each(rank, [&](int d) {
            direction(d)[image + i] = direction(d)[image + size];
            direction(d)[image + size] = 0;
        });
        team::once([&] {
            variable[i] = variable[size];
            place[variable[i]] = i;
            place[j] = -1;
        });
        if (problem.cohort[j] >= 0) {
            anchor_again(problem.cohort[j]);
        }
    }

    KERNEL int members(int c) const {
        return problem.cohorts == 1 && !problem.batch.cohort.first
                   ? size
                   : int(team::sum(size, [&](int i) { return problem.cohort[variable[i]] == c; }));
    }

  private:
    // Put in `vector` what gives u'H v as its product with a direction u. If j >= 0, v is only j less its partner.
    ROUTINE void apply_metric(const double* v, int j, int partner) {
        const Matrix& A = problem.A;
        const double* steps = v + image;
        team::each_pack(image, [&](int i) { pack(vector + i) = pack(problem.w + i) * pack(v + i); });
        team::each_pack(padded(size), [&](int i) { pack(vector + image + i) = problem.sigma * pack(steps + i); });
        if (image) {
            return;
        }
        team::each(size, [&](int i) {
            if (j >= 0) {
                vector[i] += A.row(j)[variable[i]] - (partner < 0 ? 0.0 : A.row(partner)[variable[i]]);
                return;
            }
            const double* row = A.row(variable[i]);
            double sum = 0;
            for (int k = 0; k < size; k++) {
                sum += row[variable[k]] * steps[k];
            }
            vector[i] += sum;
        });
    }

    KERNEL void reflect(int i, Choice pivot) {
        const double scale = 1 / pivot.value;
        const double norm = sqrt(team::sum(rank, [&](int d) {
            shares[d] = direction(d)[image + i] * scale;
            return shares[d] * shares[d];
        }));
        team::once([&] { shares[pivot.index] *= 1 + norm; });
        const double beta = 1 / (norm * (1 + norm));
        const double along = team::sum(rank, [&](int d) { return shares[d] * slope[d]; });
        combine([&](int d) { return direction(d); }, shares, rank, length(), nullptr, vector);
        for (int d = 0; d < rank; d++) {
            add(-beta * shares[d], vector, direction(d), shares[d] == 0 ? 0 : length());
        }
        team::each(rank, [&](int d) { slope[d] -= beta * shares[d] * along; });
    }

    KERNEL void anchor_again(int c) {
        auto merit = [&](int i) { return problem.cohort[variable[i]] == c ? problem.unit[variable[i]] : 0.0; };
        const int old = anchor[c];
        const int i = place[old] >= 0 ? place[old] : team::best(size, 0, merit).index;
        team::once([&] { anchor[c] = i < 0 ? -1 : variable[i]; });
        // Alone it cannot move, and rounding must not suggest that it does.
        team::each(i >= 0 && members(c) == 1 ? rank : 0, [&](int d) { direction(d)[image + i] = 0; });
    }
};

}  // namespace gx
