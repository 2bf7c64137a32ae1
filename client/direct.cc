#include "client/direct.h"

#include <poll.h>

#include <algorithm>
#include <chrono>
#include <optional>
#include <utility>

#include "client/device_watch.h"
#include "engine/base/clock.h"

namespace logdisk::client {
namespace {

constexpr int kIdleTicksPerProbe = 4;
// The driver logs each stuck request again and again, so a stalled connection is replaced, and requests wait quietly.
constexpr std::chrono::seconds kFirstStallLimit{5};

// Keeps the driver's resend age short, for a short pause in a restart, but above the age of ordinary requests.
class ResendAge {
 public:
  explicit ResendAge(const NbdDevice& device) : device_(device) { device_.set_resend_age(age_); }

  void fit(std::chrono::milliseconds mean_latency) {
    if (now() < ordinary_from_) return;
    const auto age = std::clamp(std::max(4 * mean_latency, age_ * 3 / 4), kShortest, kLongest);
    if (std::exchange(age_, age) != age) device_.set_resend_age(age);
  }

  // Requests that waited for a reconnection say nothing about the server's speed.
  void skip_backlog() { ordinary_from_ = now() + age_ + std::chrono::seconds(2); }

 private:
  static constexpr std::chrono::milliseconds kShortest{250};
  static constexpr std::chrono::milliseconds kLongest{10'000};

  const NbdDevice& device_;
  std::chrono::milliseconds age_ = kShortest;
  Instant ordinary_from_;
};

}  // namespace

void keep_connected(NbdDevice& device, Upstream& upstream, Patience& patience) {
  DeviceWatch watch(device);
  std::optional<ResendAge> resend_age;
  if (upstream.is_resumable()) resend_age.emplace(device);
  Duration stall_limit = kFirstStallLimit;
  int idle_ticks = 0;
  bool flush_likely = false;

  while (true) {
    upstream.connection().end_if_unreachable();
    pollfd socket{upstream.connection().socket(), POLLRDHUP, 0};
    patience.wait({&socket, 1});
    const DeviceWatch::Activity activity = watch.look();
    if (!activity.stuck) {
      patience.renew();
      stall_limit = kFirstStallLimit;
    }
    flush_likely = flush_likely || activity.wrote;
    idle_ticks = activity.idle ? idle_ticks + 1 : 0;
    if (resend_age) resend_age->fit(activity.mean_latency);

    // Replacing the connection starts a slow request anew, which could take it past a short patience.
    const bool stalled = upstream.is_resumable() && patience.waited() > stall_limit && !patience.is_short();
    if (socket.revents != 0 || stalled) {
      upstream.drop(stalled ? "the server does not answer" : "the connection was lost");
      device.park();
      upstream.reconnect();
      device.resume(upstream.connection().socket());
      device.grow(upstream.offer().bytes);
      resend_age->skip_backlog();
      // Each attempt gets longer than the last, so that a request that is merely slow ends.
      stall_limit = 2 * patience.waited() + kFirstStallLimit;
    } else if (Patience::is_ending()) {
      if (device.is_ours()) NbdDevice::stand_alone(device.path());
      return;
    } else if (idle_ticks >= kIdleTicksPerProbe && (std::exchange(flush_likely, false) || patience.is_limited())) {
      watch.probe();
    }
  }
}

}  // namespace logdisk::client
