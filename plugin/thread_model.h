// Whether nbdkit serves a connection's requests on several threads: the parameter parallel=.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace logdisk {

class ThreadModel {
 public:
  // Throws EINVAL unless `value` is auto, on or off.
  void set(std::string_view value);

  [[nodiscard]] bool is_parallel() const;
  // The threads that nbdkit adds to each connection's own.
  [[nodiscard]] uint64_t workers_per_client() const;
  // Logs a warning if the choice lets a client abort the server.
  void warn_if_unsafe() const;

 private:
  std::optional<bool> chosen_;  // Absent for auto.
};

}  // namespace logdisk
