// Linked with every Stan program: a C interface that holds one model, and loops over batches of points.
// A function that fails returns 0, and leaves the reason for qtnvi_text.

#include <stan/model/model_base.hpp>
#include <stan/io/json/json_data.hpp>

#include <cstring>
#include <limits>
#include <sstream>

// stanc writes this.
stan::model::model_base& new_model(stan::io::var_context& data, unsigned int seed, std::ostream* messages);

#define QTNVI_EXPORT extern "C" __attribute__((visibility("default")))

namespace qtnvi {

using Model = stan::model::model_base;
using Point = Eigen::Map<const Eigen::VectorXd>;
using Row = Eigen::Map<Eigen::VectorXd>;

constexpr double nan = std::numeric_limits<double>::quiet_NaN();
thread_local std::string text;

template <typename Work>
int guarded(Work work) {
  stan::math::ChainableStack tape;  // a thread has no autodiff tape until it asks for one
  text.clear();
  try {
    work();
    return 1;
  } catch (const std::exception& error) {
    text = error.what();
  } catch (...) {
    text = "an unknown C++ exception";
  }
  return 0;
}

// Whether Stan accepts a point. Any other exception, such as an index out of range, is a fault of the program.
template <typename Work>
bool accepted(Work work) {
  try {
    work();
    return true;
  } catch (const std::domain_error& error) {
    text = error.what();
  } catch (const std::overflow_error& error) {
    text = error.what();
  }
  return false;
}

// Generated quantities are seeded by the point, so they differ between draws and repeat with them.
inline stan::rng_t generator(const Point& point) {
  std::uint64_t hash = 0;
  for (Eigen::Index d = 0; d < point.size(); ++d) {
    std::uint64_t bits;
    std::memcpy(&bits, point.data() + d, sizeof bits);
    hash = (hash ^ bits) * 0x9e3779b97f4a7c15ULL;
    hash ^= hash >> 29;
  }
  return stan::rng_t(0, 1, static_cast<std::uint32_t>(hash >> 32), static_cast<std::uint32_t>(hash));
}

}  // namespace qtnvi

QTNVI_EXPORT const char* qtnvi_text() { return qtnvi::text.c_str(); }

QTNVI_EXPORT int qtnvi_open(const char* data, qtnvi::Model** model) {
  return qtnvi::guarded([&] {
    std::istringstream stream(data);
    stan::json::json_data context(stream);
    *model = &new_model(context, 1, nullptr);
  });
}

QTNVI_EXPORT void qtnvi_close(qtnvi::Model* model) { delete model; }

QTNVI_EXPORT int qtnvi_names(const qtnvi::Model* model, int constrained, int derived) {
  return qtnvi::guarded([&] {
    std::vector<std::string> names;
    if (constrained) model->constrained_param_names(names, derived, derived);
    else model->unconstrained_param_names(names, false, false);
    for (const auto& name : names) qtnvi::text += name + " ";
  });
}

// Each row of `out` is a log density, followed with `gradient` by the score. A rejection leaves -inf and zeros.
QTNVI_EXPORT int qtnvi_evaluate(const qtnvi::Model* model, int gradient, size_t count, const double* x, double* out) {
  return qtnvi::guarded([&] {
    const size_t dim = model->num_params_r(), width = gradient ? 1 + dim : 1;
    Eigen::Matrix<stan::math::var, -1, 1> point(dim);
    for (size_t n = 0; n < count; ++n) {
      stan::math::nested_rev_autodiff scope;
      qtnvi::Row row(out + n * width, width);
      row.setZero();
      row[0] = -std::numeric_limits<double>::infinity();
      qtnvi::accepted([&] {
        // With plain doubles Stan would take every term of a ~ statement for a constant, and drop it.
        for (size_t d = 0; d < dim; ++d) point[d] = x[n * dim + d];
        stan::math::var log_p = model->log_prob_propto_jacobian(point, nullptr);
        row[0] = log_p.val();
        if (!gradient) return;
        log_p.grad();
        for (size_t d = 0; d < dim; ++d) row[1 + d] = point[d].adj();
      });
    }
  });
}

// The log density with the constants of its ~ statements. A rejection leaves -inf.
QTNVI_EXPORT int qtnvi_with_constants(const qtnvi::Model* model, size_t count, const double* x, double* out) {
  return qtnvi::guarded([&] {
    const size_t dim = model->num_params_r();
    for (size_t n = 0; n < count; ++n) {
      Eigen::VectorXd point = qtnvi::Point(x + n * dim, dim);
      out[n] = -std::numeric_limits<double>::infinity();
      qtnvi::accepted([&] { out[n] = model->log_prob_jacobian(point, nullptr); });
    }
  });
}

// Stan fills a row with NaN before it writes, so that is what stays after a rejection.
QTNVI_EXPORT int qtnvi_constrain(const qtnvi::Model* model, int derived, size_t width, size_t count, const double* x,
                                 double* out) {
  return qtnvi::guarded([&] {
    const size_t dim = model->num_params_r();
    for (size_t n = 0; n < count; ++n) {
      const qtnvi::Point given(x + n * dim, dim);
      Eigen::VectorXd point = given, values = Eigen::VectorXd::Constant(width, qtnvi::nan);
      stan::rng_t rng = qtnvi::generator(given);
      qtnvi::accepted([&] { model->write_array(rng, point, values, derived, derived, nullptr); });
      if (static_cast<size_t>(values.size()) != width) throw std::length_error("the values do not match their names");
      qtnvi::Row(out + n * width, width) = values;
    }
  });
}

// Each row of `values` holds the `width` constrained parameters, without what is derived from them.
QTNVI_EXPORT int qtnvi_unconstrain(const qtnvi::Model* model, size_t width, size_t count, const double* values,
                                   double* out) {
  return qtnvi::guarded([&] {
    const size_t dim = model->num_params_r();
    for (size_t n = 0; n < count; ++n) {
      Eigen::VectorXd given = qtnvi::Point(values + n * width, width), point(dim);
      model->unconstrain_array(given, point, nullptr);
      qtnvi::Row(out + n * dim, dim) = point;
    }
  });
}
