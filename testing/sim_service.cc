#include "testing/sim_service.h"

#include <algorithm>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "disk/clients.h"
#include "engine/base/error.h"
#include "engine/base/types.h"

namespace logdisk {

class SimService::Client final : public replica::Bucket {
 public:
  Client(SimService& service, replica::Meter& meter, bool has_faults)
      : service_(service), meter_(meter), has_faults_(has_faults) {}

  bool put(const std::string& name, replica::ByteSpan bytes, Put mode) override {
    if (has_faults_ && service_.before_put) service_.before_put(name, bytes);
    const auto stored = std::make_shared<bool>();
    run(true, [&service = service_, name, copy = replica::Bytes(bytes.begin(), bytes.end()), mode, stored] {
      *stored = mode == Put::kAlways || !service.honours_conditions || !service.objects.contains(name);
      // A failed allocation must not leave an empty object.
      if (*stored) service.objects.insert_or_assign(name, replica::Bytes(copy));
    });
    meter_.count(bytes.size(), 0);
    return *stored;
  }

  std::optional<replica::Bytes> get(const std::string& name, ByteRange range) override {
    std::optional<replica::Bytes> found;
    run(false, [&] {
      const auto object = service_.objects.find(name);
      if (object == service_.objects.end()) return;
      const replica::ByteSpan rest =
          replica::ByteSpan(object->second).subspan(std::min(range.offset, object->second.size()));
      found.emplace(rest.begin(), rest.begin() + static_cast<ptrdiff_t>(std::min(range.bytes, rest.size())));
    });
    meter_.count(0, found ? found->size() : 0);
    return found;
  }

  std::vector<Listed> list(const std::string& folder) override {
    std::vector<Listed> found;
    run(false, [&] {
      for (const auto& [name, bytes] : service_.objects) {
        if (name.starts_with(folder + '/')) found.push_back({name, bytes.size()});
      }
    });
    return found;
  }

  // One by one, as a service may do only some.
  void remove(std::span<const std::string> names) override {
    if (service_.refuses_removals) throw Error(EREMOTEIO, "the keys may not delete");
    for (const std::string& name : names) {
      run(true, [&service = service_, name] { service.events["objects removed"] += service.objects.erase(name); });
    }
  }

 private:
  void run(bool changes, const std::function<void()>& effect) {
    meter_.begin_request();
    has_faults_ ? service_.request(effect, changes) : effect();
  }

  SimService& service_;
  replica::Meter& meter_;
  const bool has_faults_;
};

replica::Source SimService::source(bool has_faults) {
  return {"/replica", {}, [this, has_faults](replica::Meter& meter) {
            return std::make_unique<Client>(*this, meter, has_faults);
          }};
}

uint64_t SimService::bytes() const {
  uint64_t sum = 0;
  for (const auto& [name, object] : objects) sum += object.size();
  return sum;
}

void SimService::deliver_stalled() {
  for (const std::function<void()>& effect : std::exchange(stalled_, {})) effect();
}

void SimService::request(const std::function<void()>& effect, bool changes) {
  if (before_request) before_request();
  while (!late_.empty() && random_.one_in(6)) {
    std::swap(late_[random_.below(late_.size())], late_.back());
    late_.back()();
    late_.pop_back();
    ++events["requests that took effect late"];
  }
  if (is_down) throw Error(replica::kPassingError, "the service is down");
  if (is_stalled && changes) {
    stalled_.push_back(effect);
    throw Error(replica::kPassingError, "the request stalled");
  }
  if (fault_odds == 0 || !random_.one_in(fault_odds)) return effect();
  const bool is_done = random_.one_in(2);
  if (is_done) effect();
  if (changes && random_.one_in(2)) late_.push_back(effect);
  // Some proxy has repeated it.
  if (is_done && random_.one_in(3)) return;
  ++events[is_done ? "requests that failed after their effect" : "requests that failed"];
  // The second is as if the retries had run out.
  throw Error(random_.one_in(2) ? replica::kPassingError : EREMOTEIO, "the request timed out");
}

}  // namespace logdisk
