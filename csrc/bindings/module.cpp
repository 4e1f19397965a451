// The Python bindings. Every call that computes releases the GIL.
#include <pybind11/functional.h>
#include <pybind11/native_enum.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "../core/counted_device.h"
#include "../core/engine.h"
#include "../cpu/cpu_device.h"
#include "../cuda/cuda_device.h"
#include "dlpack.h"

namespace py = pybind11;
using namespace sp::core;

namespace {

using Doubles = py::array_t<double, py::array::c_style | py::array::forcecast>;
using NoGil = py::call_guard<py::gil_scoped_release>;

void check_signals() {
  const py::gil_scoped_acquire gil;
  if (PyErr_CheckSignals()) throw py::error_already_set();
}

std::vector<double> to_vector(const Doubles& values) {
  return {values.data(), values.data() + values.size()};
}

void require_shape(const Doubles& values, const std::vector<py::ssize_t>& shape) {
  if (!std::equal(shape.begin(), shape.end(), values.shape(), values.shape() + values.ndim())) {
    throw std::invalid_argument("an array has the wrong shape");
  }
}

// Runs a reduction without the GIL. The result's first axis takes whatever the others leave.
template <class Reduce>
Doubles reduced(std::vector<py::ssize_t> shape, Reduce reduce) {
  std::vector<double> values;
  {
    const py::gil_scoped_release released;
    values = reduce();
  }
  py::ssize_t rows = values.size();
  for (const py::ssize_t size : shape) rows /= size;
  shape.insert(shape.begin(), rows);
  return Doubles(shape, values.data());
}

void bind_names(py::module_& m) {
#define SP_VALUE(Enum, name) value(#name, Enum::name)
  // clang-format off
  py::native_enum<Array>(m, "Array", "enum.Enum")
      .SP_VALUE(Array, current).SP_VALUE(Array, proposed).SP_VALUE(Array, natural)
      .SP_VALUE(Array, log_weights).SP_VALUE(Array, log_correction).SP_VALUE(Array, accepted)
      .SP_VALUE(Array, functions).SP_VALUE(Array, densities).SP_VALUE(Array, cdf)
      .SP_VALUE(Array, draws).SP_VALUE(Array, log_proposals).SP_VALUE(Array, log_largest)
      .SP_VALUE(Array, natural_gradient).SP_VALUE(Array, gradient)
      .finalize();
  py::native_enum<CloudRow>(m, "CloudRow", "enum.IntEnum")
      .value("log_prior", kLogPrior).value("log_likelihood", kLogLikelihood)
      .value("log_tail", kLogTail).finalize();
  py::native_enum<Move>(m, "Move", "enum.Enum")
      .SP_VALUE(Move, random_walk).SP_VALUE(Move, independent).SP_VALUE(Move, crank_nicolson)
      .SP_VALUE(Move, importance).finalize();
  py::native_enum<Resampler>(m, "Resampler", "enum.Enum")
      .SP_VALUE(Resampler, residual).SP_VALUE(Resampler, multinomial)
      .SP_VALUE(Resampler, stratified).SP_VALUE(Resampler, systematic).finalize();
  py::native_enum<Family>(m, "Family", "enum.Enum")
      .SP_VALUE(Family, flat).SP_VALUE(Family, normal).SP_VALUE(Family, student_t)
      .SP_VALUE(Family, laplace).SP_VALUE(Family, lognormal).SP_VALUE(Family, gamma)
      .SP_VALUE(Family, inverse_gamma).SP_VALUE(Family, beta)
      .SP_VALUE(Family, generalised_gamma).SP_VALUE(Family, beta_at_value)
      .SP_VALUE(Family, sloped_normal)
      .SP_VALUE(Family, multivariate_normal).SP_VALUE(Family, dirichlet)
      .SP_VALUE(Family, shifted).SP_VALUE(Family, ordered).SP_VALUE(Family, correlation)
      .SP_VALUE(Family, covariance).SP_VALUE(Family, correlated).finalize();
  py::native_enum<Transform>(m, "Transform", "enum.Enum")
      .SP_VALUE(Transform, none).SP_VALUE(Transform, above).SP_VALUE(Transform, below)
      .SP_VALUE(Transform, between).finalize();
  // clang-format on
#undef SP_VALUE

  py::class_<PriorTerm>(m, "PriorTerm")
      .def(py::init<Family, Transform, int, int, int, int, int, int, int, double, double, double,
                    double, double, double, double>());
  py::class_<Span>(m, "Span").def(py::init<int, int, double>());
  py::class_<Step>(m, "Step").def(
      py::init<Move, int, std::uint32_t, double, double, double, double>());
  py::class_<Tallies>(m, "Tallies").def(py::init<int, bool, std::vector<double>>());
  py::class_<HostMixture>(m, "Mixture")
      .def(py::init([](const Doubles& weights, const Doubles& means, const Doubles& factors,
                       int dof) {
        HostMixture mixture{int(weights.shape(0)), int(weights.shape(1)), dof, to_vector(weights)};
        for (const Doubles* part : {&means, &factors}) {
          mixture.numbers.insert(mixture.numbers.end(), part->data(), part->data() + part->size());
        }
        return mixture;
      }))
      .def_readonly("components", &HostMixture::components)
      .def_readonly("dof", &HostMixture::dof)
      .def_property_readonly("numbers", [](const HostMixture& mixture) {
        return Doubles(mixture.numbers.size(), mixture.numbers.data());
      });
  py::class_<Problem>(m, "Problem")
      .def(py::init([](const Doubles& rows, const Doubles& constants,
                       const std::vector<PriorTerm>& terms, const Doubles& table) {
        return Problem{to_vector(rows), int(rows.shape(1)), to_vector(constants), terms,
                       to_vector(table)};
      }));
  py::class_<FitRules>(m, "FitRules")
      .def(py::init<double, double, double, double, double, double, double, int, int, int>());
  py::class_<FlowSizes>(m, "FlowSizes").def(py::init<int, int, int, int, int, bool>());
  py::class_<HostFlow>(m, "Flow").def(
      py::init([](const FlowSizes& sizes, const std::vector<int>& order, const Doubles& table) {
        return HostFlow{sizes, order, to_vector(table)};
      }));
  py::class_<Trajectory>(m, "Trajectory").def(py::init<double, double, double, int>());
  py::class_<Shape>(m, "Shape")
      .def(py::init<int, int, int, int, int, int, int, bool>())
      .def("bytes_needed", &Engine::bytes_needed);
}

void bind_devices(py::module_& m) {
  m.def("vector_levels", &sp::cpu::vector_levels);
  m.def("describe_model", [](const std::string& file, const std::string& name) {
    const auto info = sp::cpu::describe_model(file, name);
    return py::make_tuple(
        info.states, info.functions, bool(info.has_cdf), bool(info.has_simulate), info.outcomes,
        py::make_tuple(bool(info.has_closed_form), bool(info.converts_state), info.usual_room,
                       info.most_room, bool(info.has_team_gradient)));
  });
  m.def("cuda_toolkit_version", [] { return SEQPOST_CUDA_VERSION; });
  m.def("cuda_driver_version", &sp::cuda::driver_version, NoGil());
  m.def("cuda_free_bytes", &sp::cuda::free_bytes, NoGil());
  m.def("cuda_has_jit", &sp::cuda::has_jit, NoGil());
  m.def("cuda_stack_bytes", &sp::cuda::stack_bytes, NoGil());
  m.def("cuda_stack_growth", &sp::cuda::stack_growth, NoGil());
  m.def("cuda_cards", [] {
    py::list cards;
    for (const auto& card : sp::cuda::cards()) {
      cards.append(
          py::make_tuple(card.name, card.capability, card.multiprocessors, card.total_bytes));
    }
    return cards;
  });
  py::class_<Ledger, std::shared_ptr<Ledger>>(m, "Ledger")
      .def(py::init())
      .def_readonly("engines", &Ledger::engines)
      .def_readonly("launches", &Ledger::launches)
      .def_readonly("blocking_calls", &Ledger::blocking_calls)
      .def_readonly("bus_bytes", &Ledger::bus_bytes)
      .def_readonly("most_bytes", &Ledger::most_bytes)
      .def_readonly("device_seconds", &Ledger::device_seconds)
      .def_readonly("depth_by_threads", &Ledger::depth_by_threads)
      .def_readonly("kernels", &Ledger::kernels);
}

void bind_blocks(py::module_& m) {
  using sp::dlpack::Location;
  py::class_<RowRange>(m, "RowRange").def(py::init<Array, int, int>());
  py::class_<Block>(m, "Block")
      .def("__dlpack_device__",
           [](const Block& block) { return sp::dlpack::location_of(*block.device); })
      .def(
          "__dlpack__",
          [](const Block& block, std::optional<std::intptr_t> stream, const py::object&,
             std::optional<Location> location, std::optional<bool> copy) {
            if (copy.value_or(false) ||
                (location && location != sp::dlpack::location_of(*block.device))) {
              throw py::buffer_error("a block is only lent where it is, and is not copied");
            }
            return sp::dlpack::capsule_of(block, stream);
          },
          py::kw_only(), py::arg("stream") = py::none(), py::arg("max_version") = py::none(),
          py::arg("dl_device") = py::none(), py::arg("copy") = py::none())
      .def("download", [](const Block& block) {
        Doubles values({block.rows, block.width});
        double* to = values.mutable_data();
        {
          const py::gil_scoped_release released;
          block.device->download(to, block.numbers.get(), block.bytes());
        }
        return values;
      });
}

// Each answer is its first particle, its count of particles, and an array that speaks DLPack.
void take_answers(Engine& engine, const RowRange& target,
                  const std::vector<std::tuple<std::int64_t, std::int64_t, py::object>>& given) {
  std::vector<sp::dlpack::Borrowed> held;
  std::vector<Answer> answers;
  for (const auto& [first, count, array] : given) {
    const auto& borrowed = held.emplace_back(array, engine.device());
    answers.push_back({{first, count}, borrowed.numbers(), borrowed.size(0), borrowed.size(1)});
  }
  const py::gil_scoped_release released;
  engine.take(target, answers);
}

void bind_engine(py::module_& m) {
  py::class_<Engine>(m, "Engine")
      .def(py::init([](int ordinal, int threads, const std::string& kernels, const Shape& shape,
                       std::uint64_t key, std::shared_ptr<Ledger> ledger) {
        const py::gil_scoped_release released;
        auto device = ordinal < 0 ? sp::cpu::open_device(threads) : sp::cuda::open_device(ordinal);
        if (ledger) device = counted(std::move(device), std::move(ledger));
        return std::make_unique<Engine>(std::move(device), kernels, shape, key, check_signals);
      }))
      .def("load_model",
           [](Engine& engine, const std::string& file, const std::string& name, const Doubles& rows,
              const Doubles& numbers) {
             const auto constants = to_vector(numbers);
             const int size = int(rows.shape(0)), columns = int(rows.shape(1));
             const py::gil_scoped_release released;
             engine.model().load(file, name);
             engine.model().set_data(rows.data(), size, columns, constants);
           })
      .def("set_kernel_shape",
           [](Engine& engine, bool has_closed_form, bool converts_state, int usual_room,
              int most_room, bool has_team_gradient) {
             engine.model().set_shape(
                 {has_closed_form, converts_state, usual_room, most_room, has_team_gradient});
           })
      .def("set_filter",
           [](Engine& engine, int particles, int values, int history, int paths, bool is_probe) {
             engine.model().set_filter({particles, history, paths, is_probe, 0, nullptr}, values);
           })
      .def("load_gradient",
           [](Engine& engine, const std::string& file, const std::string& name, const Doubles& rows,
              int tape) {
             require_shape(rows, {engine.model().size(), engine.model().columns()});
             const py::gil_scoped_release released;
             engine.model().load_gradient(file, name, rows.data(), tape);
           })
      .def("set_prior",
           [](Engine& engine, const std::vector<PriorTerm>& terms, const Doubles& table,
              const std::vector<int>& order) {
             const auto numbers = to_vector(table);
             const py::gil_scoped_release released;
             engine.set_prior(terms, numbers, order);
           })
      .def("set_problems", &Engine::set_problems, NoGil())
      .def("set_targets", &Engine::set_targets, NoGil())
      .def("arrange", &Engine::arrange, NoGil())
      .def("set_slabs_at_work", &Engine::set_slabs_at_work, NoGil())
      .def("set_levels", &Engine::set_levels, NoGil())
      .def("set_mixtures", &Engine::set_mixtures, NoGil())
      .def("log_proposal", &Engine::log_proposal, NoGil())
      .def("begin_fitting", &Engine::begin_fitting, NoGil())
      .def("refit", &Engine::refit, NoGil())
      .def("fitted", &Engine::fitted, NoGil())
      .def("pool",
           [](Engine& engine, const FitRules& rules, int tail, std::uint32_t step) {
             return reduced({kSummaryColumns + tail},
                            [&] { return engine.pool(rules, tail, step); });
           })
      .def("summarise",
           [](Engine& engine, int tail) {
             return reduced({kSummaryColumns + tail}, [&] { return engine.summarise(tail); });
           })
      .def("temper",
           [](Engine& engine, double most_variance) {
             return reduced({}, [&] { return engine.temper(most_variance); });
           })
      .def("climb",
           [](Engine& engine, const std::vector<int>& owners, const Doubles& points,
              const Doubles& scales, int iterations, double difference_step, double least_gain,
              const OnHost& on_host) {
             const ClimbStarts starts{owners, to_vector(points), to_vector(scales)};
             const py::ssize_t dims = engine.shape().dims;
             return reduced({2 + dims + dims * dims}, [&] {
               return engine.climb(starts, iterations, difference_step, least_gain, on_host);
             });
           })
      .def("resize", &Engine::resize, NoGil())
      .def("set_flows", &Engine::set_flows, NoGil())
      .def("mix_flows", &Engine::mix_flows, NoGil())
      .def("propose_search", &Engine::propose_search, NoGil())
      .def("set_directions", &Engine::set_directions, NoGil())
      .def("propose_sobol", &Engine::propose_sobol, NoGil())
      .def("compute_gradient", &Engine::compute_gradient, NoGil())
      .def("draw_from_flow", &Engine::draw_from_flow, NoGil())
      .def("propose_hamiltonian", &Engine::propose_hamiltonian, NoGil())
      .def("set_mixture", &Engine::set_mixture, NoGil())
      .def("likelihood_seconds", &Engine::likelihood_seconds, NoGil())
      .def("read",
           [](Engine& engine, Array array, int first, int count) {
             Doubles values({count, engine.shape().groups, engine.shape().particles});
             double* to = values.mutable_data();
             {
               const py::gil_scoped_release released;
               engine.read(array, first, count, to);
             }
             return values;
           })
      .def("write",
           [](Engine& engine, Array array, int first, const Doubles& values) {
             const int count = int(values.shape(0));
             require_shape(values, {count, engine.shape().groups, engine.shape().particles});
             const py::gil_scoped_release released;
             engine.write(array, first, count, values.data());
           })
      .def_property_readonly("threads",
                             [](const Engine& engine) {
                               return engine.device().is_gpu() ? 1 : engine.device().width();
                             })
      .def_property_readonly("groups", [](const Engine& engine) { return engine.shape().groups; })
      .def_property_readonly("particles",
                             [](const Engine& engine) { return engine.shape().particles; })
      .def(
          "lend",
          [](Engine& engine, const std::vector<RowRange>& sources, std::int64_t first,
             std::int64_t count, int width) { return engine.lend(sources, {first, count}, width); },
          NoGil())
      .def("upload_block",
           [](Engine& engine, const Doubles& values) {
             const int rows = int(values.shape(0)), width = int(values.shape(1));
             require_shape(values, {rows, width});
             const py::gil_scoped_release released;
             return engine.upload_block(values.data(), rows, width);
           })
      .def("take", take_answers)
      .def("constrain", &Engine::constrain, NoGil())
      .def("likelihood", &Engine::likelihood, NoGil())
      .def("interest", &Engine::interest, NoGil())
      .def("simulate",
           [](Engine& engine, const Doubles& rows, std::uint32_t step, bool from_start,
              bool resume) {
             const int count = int(rows.shape(0));
             require_shape(rows, {count, engine.model().columns()});
             const py::gil_scoped_release released;
             engine.simulate(rows.data(), count, step, from_start, resume);
           })
      .def("trace", &Engine::trace, NoGil())
      .def("weigh",
           [](Engine& engine, int count, int cdf_particles) {
             return reduced({engine.shape().groups, kWeighColumns},
                            [&] { return engine.weigh(count, cdf_particles); });
           })
      .def("follow",
           [](Engine& engine, int begin, int end, int cdf_particles, const View& view) {
             return reduced({engine.shape().groups, kWeighColumns},
                            [&] { return engine.follow(begin, end, cdf_particles, view); });
           })
      .def("absorb", &Engine::absorb, NoGil())
      .def("weigh_tail",
           [](Engine& engine, double power) {
             return reduced({engine.shape().groups, kWeighColumns},
                            [&] { return engine.weigh_tail(power); });
           })
      .def("absorb_tail", &Engine::absorb_tail, NoGil())
      .def("close_tail", &Engine::close_tail, NoGil())
      .def("resample", &Engine::resample, NoGil())
      .def("propose", &Engine::propose, NoGil())
      .def("accept", &Engine::accept, NoGil())
      .def("rebase", &Engine::rebase, NoGil())
      .def("keep", &Engine::keep, NoGil())
      .def("take_kept", &Engine::take_kept, NoGil())
      .def("adopt", &Engine::adopt, NoGil())
      .def("moments",
           [](Engine& engine, Array array, int count) {
             return reduced({engine.shape().groups, kMomentColumns},
                            [&] { return engine.moments(array, count); });
           })
      .def("weighted_moments",
           [](Engine& engine) {
             return reduced({engine.shape().groups, kMomentColumns},
                            [&] { return engine.weighted_moments(); });
           })
      .def("evaluate", &Engine::evaluate, NoGil())
      .def("mutate",
           [](Engine& engine, const std::vector<HostMixture>& mixtures,
              const std::vector<Step>& steps, const Span& span, const Tallies& tallies,
              const OnHost& on_host) {
             return reduced({},
                            [&] { return engine.mutate(mixtures, steps, span, tallies, on_host); });
           })
      .def("fit_mixture",
           [](Engine& engine, const HostMixture& start, int groups, int iterations) {
             return reduced({}, [&] { return engine.fit_mixture(start, groups, iterations); });
           })
      .def("scatter", [](Engine& engine, const Doubles& centres) {
        const int folds = int(centres.shape(0)), side = engine.scatter_side();
        const auto values = to_vector(centres);
        return reduced({1, side, side}, [&] { return engine.scatter(values, folds); });
      });
}

}  // namespace

PYBIND11_MODULE(_core, m) {
  py::register_exception_translator([](std::exception_ptr thrown) {
    try {
      if (thrown) std::rethrow_exception(thrown);
    } catch (const DeviceError& error) {
      py::set_error(py::module_::import("seqpost").attr("DeviceError"), error.what());
    }
  });
  m.attr("MAX_ROWS") = Engine::kMaxRows;
  m.attr("TILE") = kTile;
  m.attr("MAX_PARTICLES") = kMaxParticles;
  m.attr("SUMMARY_COLUMNS") = int(kSummaryColumns);
  m.attr("SOBOL_BITS") = kSobolBits;
  m.attr("COMPILER") = __VERSION__;
  m.attr("CUDA_ARCHS") = SEQPOST_CUDA_ARCHS;
  bind_names(m);
  bind_devices(m);
  bind_blocks(m);
  bind_engine(m);
}
