// An object store in memory, whose requests fail, repeat, or take effect long after they timed out. For one thread.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <vector>

#include "replica/bucket.h"
#include "replica/bytes.h"
#include "replica/source.h"
#include "testing/random.h"

namespace logdisk {

class SimService {
 public:
  explicit SimService(uint64_t seed = 1) : random_(seed) {}

  // For the server. Its requests meet the faults and the hooks.
  replica::Source source() { return source(true); }
  // For a reader whose requests all succeed.
  replica::Source steady_source() { return source(false); }
  [[nodiscard]] uint64_t bytes() const;
  void deliver_stalled();

  std::map<std::string, replica::Bytes> objects;
  uint64_t fault_odds = 0;  // One request in so many has a fault. Zero for none.
  bool is_down = false;
  bool is_stalled = false;  // Changes time out, and take effect only in deliver_stalled().
  bool refuses_removals = false;
  bool honours_conditions = true;
  std::function<void()> before_request;
  std::function<void(const std::string& name, replica::ByteSpan bytes)> before_put;
  std::map<std::string, uint64_t> events;

 private:
  class Client;

  replica::Source source(bool has_faults);
  // Runs `effect` now, later, twice or never.
  void request(const std::function<void()>& effect, bool changes);

  Random random_;
  std::vector<std::function<void()>> late_;
  std::vector<std::function<void()>> stalled_;
};

}  // namespace logdisk
