// Included before every Stan program. It is precompiled, once for each compiler and Stan.
//
// Stan's base class instantiates a program's log density 16 times: with and without constants, Jacobian and autodiff,
// for two kinds of vector. stan_batch.hpp calls two of those, so the base class here instantiates only them: the one
// with autodiff and without constants, and the reverse.

#include <stan/model/model_header.hpp>

namespace stan {
namespace model {

template <typename Program>
class lean_base : public model_base_crtp<lean_base<Program>> {
 public:
  explicit lean_base(size_t dim) : model_base_crtp<lean_base>(dim) {}

  template <bool propto, bool jacobian, typename T>
  T log_prob(Eigen::Matrix<T, -1, 1>& point, std::ostream* messages) const {
    return density(point, messages, std::integral_constant<bool, jacobian && propto == is_var<T>::value>());
  }

  template <bool propto, bool jacobian, typename T>
  T log_prob(std::vector<T>&, std::vector<int>&, std::ostream*) const { left_out(); }

  template <typename Rng, typename... Options>
  void write_array(Rng& rng, Eigen::VectorXd& point, Eigen::VectorXd& values, Options... options) const {
    program().write_array(rng, point, values, options...);
  }

  template <typename Rng, typename... Rest>
  void write_array(Rng&, std::vector<double>&, Rest&&...) const { left_out(); }

 private:
  const Program& program() const { return static_cast<const Program&>(*this); }

  template <typename T>
  T density(Eigen::Matrix<T, -1, 1>& point, std::ostream* messages, std::true_type) const {
    return program().template log_prob<is_var<T>::value, true>(point, messages);
  }

  template <typename T>
  T density(Eigen::Matrix<T, -1, 1>&, std::ostream*, std::false_type) const { left_out(); }

  [[noreturn]] static void left_out() { throw std::logic_error("stan_prelude.hpp leaves this method out"); }
};

}  // namespace model
}  // namespace stan

#define model_base_crtp lean_base
