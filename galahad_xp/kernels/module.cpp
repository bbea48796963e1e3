// The kernels on the CPU, as a module of Python's stable ABI. It is built once for each set of vector instructions.
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#undef ERROR

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

#include "active_set.h"
#include "band.h"
#include "descent.h"
#include "sparse.h"

#if defined(_MSC_VER) && defined(_M_X64)
#include <intrin.h>
#elif defined(__linux__)
#include <sys/mman.h>
#endif

namespace {

using gx::Clock;
using gx::Index;
using gx::Seconds;

constexpr double POLL = 0.05;           // seconds between two looks at signals and the caller's limits
constexpr double WORTH_THREADS = 3e-4;  // seconds of work that repay starting them
constexpr double PORTION = 1e-4;        // seconds of work that a thread takes at a time
constexpr Index LONGEST = 1 << 28;      // of a vector, so that padded lengths fit an int

// Reads the arguments, and holds their memory until the call ends. After any misfit `is_sound` is false.
class Arguments {
  public:
    bool is_sound = true;
    Index count = 1;

    explicit Arguments(PyTypeObject* array_type) : array_type(array_type) {}
    Arguments(const Arguments&) = delete;

    ~Arguments() {
        for (int i = 0; i < held; i++) {
            PyBuffer_Release(&buffers[i]);
        }
    }

    // Null unless it is an aligned array of exactly the right types. A subclass may have a mask, or other rules.
    const Py_buffer* array(PyObject* object, const char* formats, bool is_output) {
        Py_buffer* buffer = &buffers[held];
        if (Py_TYPE(object) != array_type ||
            PyObject_GetBuffer(object, buffer, is_output ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) {
            PyErr_Clear();
            return refuse<const Py_buffer*>();
        }
        held++;
        auto bits = reinterpret_cast<std::uintptr_t>(buffer->buf);
        for (int axis = 0; axis < buffer->ndim; axis++) {
            bits |= std::uintptr_t(buffer->strides[axis]);
        }
        const char* format = buffer->format;
        const bool has_type = buffer->itemsize == 8 && format[0] && !format[1] && std::strchr(formats, format[0]);
        return has_type && (bits % 8 == 0 || buffer->len == 0) ? buffer : refuse<const Py_buffer*>();
    }

    // A matrix, or a stack with the problem first.
    gx::Input matrix(PyObject* object, int& rows, int& columns) {
        const Py_buffer* buffer = array(object, "d", false);
        const int stacked = buffer && buffer->ndim == 3;
        if (!buffer || buffer->ndim != 2 + stacked || (stacked && buffer->shape[0] != count)) {
            return refuse<gx::Input>();
        }
        const Py_ssize_t* shape = buffer->shape + stacked;
        const Py_ssize_t* strides = buffer->strides + stacked;
        if (shape[0] < 1 || shape[1] < 1 || shape[0] > LONGEST || shape[1] > LONGEST) {
            return refuse<gx::Input>();
        }
        rows = int(shape[0]);
        columns = int(shape[1]);
        return {static_cast<const double*>(buffer->buf), strides[0] / 8, strides[1] / 8, stacked ? strides[-1] / 8 : 0};
    }

    // A vector, or a column for each problem. An input may have one column for all.
    template <class Number>
    gx::View<Number> vectors(PyObject* object, Index size, const char* formats = "d") {
        return vectors<Number>(array(object, formats, !std::is_const_v<Number>), size);
    }

    template <class Number>
    gx::View<Number> vectors(const Py_buffer* buffer, Index size) {
        const bool is_output = !std::is_const_v<Number>;
        if (!buffer || buffer->ndim < 1 || buffer->ndim > 2 || buffer->shape[0] != size) {
            return refuse<gx::View<Number>>();
        }
        const Index columns = buffer->ndim == 2 ? buffer->shape[1] : 1;
        if (columns != count && (is_output || columns != 1)) {
            return refuse<gx::View<Number>>();
        }
        return {static_cast<Number*>(buffer->buf), buffer->strides[0] / 8, 0, columns > 1 ? buffer->strides[1] / 8 : 0};
    }

    // The same, or a number for every entry, or None.
    gx::Input optional(PyObject* object, Index size) {
        if (object == Py_None) {
            return {};
        }
        if (!PyFloat_Check(object) && !PyLong_CheckExact(object)) {
            return vectors<const double>(object, size);
        }
        numbers[counted] = PyFloat_AsDouble(object);
        if (PyErr_Occurred()) {
            PyErr_Clear();
            return refuse<gx::Input>();
        }
        return {&numbers[counted++], 0, 0, 0};
    }

    template <class Result>
    Result refuse() {
        is_sound = false;
        return {};
    }

  private:
    PyTypeObject* array_type;
    Py_buffer buffers[24];
    double numbers[24];
    int held = 0;
    int counted = 0;
};

// Faults on small pages would take longer than filling a large block does.
double* allocated(std::size_t count) {
    double* block = new double[count];
#ifdef MADV_HUGEPAGE
    constexpr std::uintptr_t PAGE = 4096;
    if (count * 8 > 1024 * PAGE) {
        madvise(block + (PAGE - reinterpret_cast<std::uintptr_t>(block) % PAGE) / 8, count * 8 - PAGE, MADV_HUGEPAGE);
    }
#endif
    return block;
}

// An object of the kernels, with the memory that it asks for.
template <class Object>
struct Housed {
    std::unique_ptr<double[]> block;
    gx::Arena arena;
    Object object;

    explicit Housed(const gx::Batch& batch)
        : block(allocated(size(batch) + 8)),
          arena{block.get() + (64 - reinterpret_cast<std::uintptr_t>(block.get()) % 64) / 8}, object(batch, arena) {}

    static std::size_t size(const gx::Batch& batch) {
        gx::Arena counter{nullptr};
        Object counted(batch, counter);
        return std::size_t(counter.used);
    }
};

// One call. Its threads live only as long as it does, so a fork finds none. Each problem is solved by one thread
// alone, from nothing but its own data, so their number changes no answer.
class Run {
  public:
    Run(const gx::Batch& batch, PyObject* poll) : batch(batch), poll(poll) {}

    // False if Python has an exception to raise.
    bool solve(long threads) {
        state = PyEval_SaveThread();
        std::vector<std::thread> helpers;
        std::unique_ptr<Housed<gx::SharedMatrix>> matrix;
        bool has_memory = true;
        try {
            if (batch.shares_matrix()) {
                matrix = std::make_unique<Housed<gx::SharedMatrix>>(batch);
                matrix->object.prepare(batch);
                shared = &matrix->object;
            }
            lead(threads, helpers);
        } catch (const std::bad_alloc&) {
            has_memory = false;
            halted = true;
        }
        for (std::thread& helper : helpers) {
            helper.join();
        }
        for (Index i = std::min(next.load(), batch.count); i < batch.count; i++) {
            batch.figures(i, gx::OUTCOME) = gx::DECLINED;
        }
        PyEval_RestoreThread(state);
        if (!has_memory) {
            PyErr_NoMemory();
        }
        return !PyErr_Occurred();
    }

  private:
    const gx::Batch& batch;
    PyObject* poll;
    const gx::Matrix* shared = nullptr;
    PyThreadState* state = nullptr;
    Clock::time_point polled = Clock::now();
    std::atomic<Index> next{0};
    std::atomic<Index> portion{1};
    std::atomic<bool> halted{false};

    template <class Halted>
    bool solve_portion(gx::ActiveSet& solver, Halted is_halted) {
        const Index size = portion;
        const Index begin = next.fetch_add(size);
        for (Index i = begin; i < std::min(begin + size, batch.count); i++) {
            solver.solve(i, shared, is_halted);
        }
        return begin + size < batch.count && !is_halted();
    }

    // The calling thread works too. It starts the others once the first problems show that they will pay.
    void lead(long threads, std::vector<std::thread>& helpers) {
        Housed<gx::ActiveSet> solver(batch);
        const Clock::time_point begun = polled;
        auto is_halted = [this] { return look_up(); };
        const bool is_large = double(batch.o) * batch.n * (batch.count - 1) > 1e6;  // then there is no need to wait
        for (bool more = true; more; more = solve_portion(solver.object, is_halted)) {
            const Index done = std::min(next.load(), batch.count);
            const double each = done ? Seconds(Clock::now() - begun).count() / double(done) : 0.0;
            portion = done ? Index(gx::clipped(PORTION / each, 1.0, double(done))) : 1;
            if (threads > 1 && (is_large || (done > 1 && each * double(batch.count - done) > WORTH_THREADS))) {
                start(std::min<Index>(threads, batch.count - done) - 1, helpers);
                threads = 1;
            }
        }
    }

    void start(Index count, std::vector<std::thread>& helpers) {
        try {
            while (Index(helpers.size()) < count) {
                helpers.emplace_back([this] { help(); });
                gx::keep_away(helpers.back());
            }
        } catch (const std::system_error&) {  // the threads that did start do the work
        }
    }

    void help() {
        try {
            Housed<gx::ActiveSet> solver(batch);
            while (solve_portion(solver.object, [this] { return halted.load(); })) {
            }
        } catch (const std::bad_alloc&) {  // it has taken no problem yet
        }
    }

    // Now and then let Python handle its signals, and tell poll(problems begun), which returns whether to stop.
    bool look_up() {
        if (!halted && Seconds(Clock::now() - polled).count() > POLL) {
            PyEval_RestoreThread(state);
            halted = PyErr_CheckSignals() != 0;
            if (!halted && poll != Py_None) {
                PyObject* answer = PyObject_CallFunction(poll, "L", std::min(next.load(), batch.count));
                halted = !answer || PyObject_IsTrue(answer) != 0;
                Py_XDECREF(answer);
            }
            state = PyEval_SaveThread();
            polled = Clock::now();
        }
        return halted;
    }
};

enum Argument { A, B, TERMS, FORM, ANSWERS, SETTINGS, THREADS, POLLER, ARGUMENTS };
enum Term { W, SIGMA, X_S, LINEAR, LOWER, UPPER, COHORT, TOTALS, X0, GRAM, ALL_TERMS };
enum Answer { X, R, G, Z, X_STAT, Y, FIGURES, ALL_ANSWERS };
enum Form { SQUARES, TRUSTED_GRAM, UNCHECKED_GRAM };

constexpr int ALL_SETTINGS = sizeof(gx::Settings) / sizeof(double);

bool is_tuple(PyObject* object, Py_ssize_t size) { return PyTuple_Check(object) && PyTuple_Size(object) == size; }

// The array for the multipliers tells the number of cohorts.
void read_answers(PyObject* answers, Arguments& read, gx::Batch& batch) {
    auto answer = [&](Answer at) { return PyTuple_GetItem(answers, at); };
    batch.x = read.vectors<double>(answer(X), batch.n);
    batch.r = read.vectors<double>(answer(R), batch.o);
    batch.g = read.vectors<double>(answer(G), batch.n);
    batch.z = read.vectors<double>(answer(Z), batch.n);
    batch.x_stat = read.vectors<Index>(answer(X_STAT), batch.n, "lq");
    if (answer(FIGURES) != Py_None) {
        batch.figures = read.vectors<double>(answer(FIGURES), gx::FIGURES);
    }
    if (answer(Y) != Py_None) {
        batch.cohorts = int(std::clamp<Index>(PyObject_Size(answer(Y)), 0, LONGEST));
        batch.y = read.vectors<double>(answer(Y), batch.cohorts);
    }
}

void read_terms(PyObject* terms, Arguments& read, gx::Batch& batch) {
    auto term = [&](Term at) { return PyTuple_GetItem(terms, at); };
    batch.w = read.optional(term(W), batch.o);
    batch.sigma = read.optional(term(SIGMA), 1);
    batch.x_s = read.optional(term(X_S), batch.n);
    batch.linear = read.optional(term(LINEAR), batch.n);
    batch.lower = read.optional(term(LOWER), batch.n);
    batch.upper = read.optional(term(UPPER), batch.n);
    batch.totals = read.optional(term(TOTALS), batch.cohorts);
    batch.x0 = read.optional(term(X0), batch.n);
    if (term(COHORT) != Py_None) {
        batch.cohort = read.vectors<const Index>(term(COHORT), batch.n, "lq");
    }
    if (term(GRAM) != Py_None) {
        int rows = 0;
        int columns = 0;
        batch.gram = read.matrix(term(GRAM), rows, columns);
        read.is_sound &= rows == batch.n && columns == batch.n && !batch.is_gram && batch.A.next_problem == 0;
    }
    read.is_sound &= !batch.is_gram || (batch.o == batch.n && !batch.w.first);
}

PyObject* active_set(PyObject*, PyObject* const* given, Py_ssize_t count) {
    if (count != ARGUMENTS || !is_tuple(given[TERMS], ALL_TERMS) || !is_tuple(given[ANSWERS], ALL_ANSWERS) ||
        !is_tuple(given[SETTINGS], ALL_SETTINGS)) {
        PyErr_SetString(PyExc_TypeError, "these are not the arguments of the active-set kernel");
        return nullptr;
    }
    gx::Batch batch{};
    double settings[ALL_SETTINGS];
    for (int i = 0; i < ALL_SETTINGS; i++) {
        settings[i] = PyFloat_AsDouble(PyTuple_GetItem(given[SETTINGS], i));
    }
    std::memcpy(&batch.settings, settings, sizeof settings);
    const long form = PyLong_AsLong(given[FORM]);
    const long threads = PyLong_AsLong(given[THREADS]);
    if (PyErr_Occurred()) {
        return nullptr;
    }
    batch.is_gram = form != SQUARES;
    batch.is_trusted = form != UNCHECKED_GRAM;
    Arguments read(Py_TYPE(PyTuple_GetItem(given[ANSWERS], X)));
    const Py_buffer* b = read.array(given[B], "d", false);
    batch.count = read.count = b && b->ndim == 2 ? b->shape[1] : 1;
    batch.A = read.matrix(given[A], batch.o, batch.n);
    batch.b = read.vectors<const double>(b, batch.o);
    double own[gx::FIGURES] = {};  // a vector b needs no array for its figures
    batch.figures = {own, 1, 0, 0};
    read_answers(given[ANSWERS], read, batch);
    read.is_sound &= batch.figures.first != own || (b && b->ndim == 1);
    read_terms(given[TERMS], read, batch);
    if (PyErr_Occurred() || (read.is_sound && batch.count > 0 && !Run(batch, given[POLLER]).solve(threads))) {
        return nullptr;
    }
    if (!read.is_sound || batch.figures.first != own) {
        return PyBool_FromLong(read.is_sound);
    }
    return Py_BuildValue("ddddddd", own[0], own[1], own[2], own[3], own[4], own[5], own[6]);
}

// The arguments of the kernels below are contiguous arrays and then whole numbers. Their loaders vouch for the sizes.
template <int ARRAYS, int NUMBERS>
class Plain {
  public:
    Index numbers[NUMBERS];

    Plain(PyObject* const* given, Py_ssize_t count) {
        if (count != ARRAYS + NUMBERS) {
            PyErr_SetString(PyExc_TypeError, "these are not the arguments of the kernel");
        }
        while (held < ARRAYS && !PyErr_Occurred()) {
            held += PyObject_GetBuffer(given[held], &buffers[held], PyBUF_ND) == 0;
        }
        for (int i = 0; i < NUMBERS && !PyErr_Occurred(); i++) {
            numbers[i] = PyLong_AsLongLong(given[ARRAYS + i]);
        }
    }
    Plain(const Plain&) = delete;

    ~Plain() {
        for (int i = 0; i < held; i++) {
            PyBuffer_Release(&buffers[i]);
        }
    }

    template <class Number>
    Number* array(int at) const {
        return static_cast<Number*>(buffers[at].buf);
    }

    // Without the interpreter's lock.
    template <class Work>
    PyObject* run(Work work) const {
        if (PyErr_Occurred()) {
            return nullptr;
        }
        PyThreadState* state = PyEval_SaveThread();
        bool has_memory = true;
        try {
            work();
        } catch (const std::bad_alloc&) {
            has_memory = false;
        }
        PyEval_RestoreThread(state);
        return has_memory ? Py_NewRef(Py_None) : PyErr_NoMemory();
    }

    // A sparse matrix is the first four arrays and the first two numbers.
    template <class Work>
    PyObject* on_rows(Work work) const {
        return run([&] { buffers[0].itemsize == 4 ? work(rows<std::int32_t>()) : work(rows<std::int64_t>()); });
    }

  private:
    Py_buffer buffers[ARRAYS];
    int held = 0;

    template <class Int>
    gx::Rows<Int> rows() const {
        const Index slabs = buffers[3].len / Index(sizeof(gx::Slab));
        return {array<Int>(0), array<Int>(1), array<double>(2), numbers[0], array<gx::Slab>(3), slabs, numbers[1]};
    }
};

PyObject* multiply(PyObject*, PyObject* const* given, Py_ssize_t count) {
    const Plain<7, 4> read(given, count);
    return read.on_rows([&](auto rows) {
        using Rows = decltype(rows);
        const auto products = {&Rows::template multiply<gx::FORWARD>, &Rows::template multiply<gx::BACKWARD>,
                               &Rows::template multiply<gx::NORMAL>};
        (rows.*products.begin()[read.numbers[3]])(read.array<double>(4), read.numbers[2], read.array<double>(5),
                                                  read.array<double>(6));
    });
}

PyObject* gram(PyObject*, PyObject* const* given, Py_ssize_t count) {
    const Plain<6, 3> read(given, count);
    return read.on_rows([&](auto rows) { rows.gram(read.array<double>(4), read.numbers[2], read.array<double>(5)); });
}

PyObject* count_kept(PyObject*, PyObject* const* given, Py_ssize_t count) {
    const Plain<6, 2> read(given, count);
    return read.on_rows([&](auto rows) {
        using Int = typename decltype(rows)::Integer;
        rows.count_kept(read.array<Int>(4), read.array<Int>(5));
    });
}

PyObject* copy_kept(PyObject*, PyObject* const* given, Py_ssize_t count) {
    const Plain<8, 2> read(given, count);
    return read.on_rows([&](auto rows) {
        using Int = typename decltype(rows)::Integer;
        rows.copy_kept(read.array<Int>(4), read.array<Int>(5), read.array<Int>(6), read.array<double>(7));
    });
}

PyObject* descend(PyObject*, PyObject* const* given, Py_ssize_t count) {
    const Plain<1, 1> read(given, count);
    return read.run([&] {
        const gx::Descent& all = *read.array<gx::Descent>(0);
        for (int phase = all.image ? gx::MEASURE : gx::ADVANCE; phase < gx::PHASES; phase++) {
            gx::Pool::each(gx::Step::tasks(all, phase), read.numbers[0],
                           [&](Index task) { gx::Step::run(all, phase, task); });
        }
    });
}

PyObject* factorize_band(PyObject*, PyObject* const* given, Py_ssize_t count) {
    const Plain<4, 2> read(given, count);
    return read.run([&] {
        gx::factorize_band(read.array<double>(0), read.array<double>(1), read.array<double>(2), read.numbers[0],
                           int(read.numbers[1]), read.array<double>(3));
    });
}

PyObject* solve_band(PyObject*, PyObject* const* given, Py_ssize_t count) {
    const Plain<2, 3> read(given, count);
    return read.run([&] {
        const auto [n, width, vectors] = read.numbers;
        for (Index k = 0; k < vectors; k++) {
            gx::solve_band(read.array<double>(0), n, int(width), read.array<double>(1) + k * n);
        }
    });
}

// Python's own look at the environment takes a quarter as long as a small solve.
PyObject* is_set(PyObject*, PyObject* name) {
    const char* text = PyUnicode_AsUTF8AndSize(name, nullptr);
    return text ? PyBool_FromLong(std::getenv(text) != nullptr) : nullptr;
}

PyObject* has_avx2(PyObject*, PyObject*) {
#if defined(__GNUC__) && defined(__x86_64__)
    return PyBool_FromLong(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"));
#elif defined(_MSC_VER) && defined(_M_X64)
    int basic[4];
    int extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    const bool is_enabled = (basic[2] >> 27 & 1) && (_xgetbv(0) & 6) == 6;  // the system saves the wide registers
    return PyBool_FromLong(is_enabled && (basic[2] >> 12 & 1) && (extended[1] >> 5 & 1));
#else
    return PyBool_FromLong(0);
#endif
}

PyCFunction fast(PyObject* (*function)(PyObject*, PyObject* const*, Py_ssize_t)) {
    return reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(function));
}

PyMethodDef methods[] = {
    {"active_set", fast(active_set), METH_FASTCALL,
     "Solve a batch of fits. Returns whether it could, or the figures of one. It cannot if an argument has the wrong "
     "type or shape."},
    {"multiply", fast(multiply), METH_FASTCALL, "A product with a sparse matrix."},
    {"gram", fast(gram), METH_FASTCALL, "Its Gram matrix, in full."},
    {"count_kept", fast(count_kept), METH_FASTCALL, "The pointers of some columns of a sparse matrix."},
    {"copy_kept", fast(copy_kept), METH_FASTCALL, "The entries of those columns."},
    {"descend", fast(descend), METH_FASTCALL, "A quasi-Newton step."},
    {"factorize_band", fast(factorize_band), METH_FASTCALL, "The factors of a narrow band."},
    {"solve_band", fast(solve_band), METH_FASTCALL, "Solve with them."},
    {"is_set", is_set, METH_O, "Whether the environment has this variable."},
    {"has_avx2", has_avx2, METH_NOARGS, "Whether the processor has AVX2 and FMA."},
    {nullptr, nullptr, 0, nullptr},
};

#define JOINED(first, second) first##second
#define INITIALIZER(name) JOINED(PyInit_, name)

PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, nullptr},
};

PyModuleDef definition = {PyModuleDef_HEAD_INIT, "kernels", nullptr, 0, methods, slots, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC INITIALIZER(MODULE)() { return PyModuleDef_Init(&definition); }
