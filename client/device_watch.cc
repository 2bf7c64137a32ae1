#include "client/device_watch.h"

#include <fcntl.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <fstream>
#include <thread>
#include <tuple>
#include <utility>

#include "engine/base/descriptor.h"

namespace logdisk::client {
namespace {

// The columns of /sys/block/*/stat.
enum Column { kReads = 0, kReadTime = 3, kWrites = 4, kWriteTime = 7, kInFlight = 8, kTrims = 11, kTrimTime = 14 };

std::atomic<bool> probing = false;

void read_first_block(const std::string& path) {
  alignas(4096) std::array<char, 4096> block{};
  const Descriptor device(open(path.c_str(), O_RDONLY | O_DIRECT | O_CLOEXEC));
  std::ignore = read(device.get(), block.data(), block.size());
  probing = false;
}

}  // namespace

DeviceWatch::DeviceWatch(const NbdDevice& device) : device_(device.path()), statistics_(device.attribute("stat")) {
  look();
}

DeviceWatch::Activity DeviceWatch::look() {
  std::array<uint64_t, kTrimTime + 1> columns{};
  std::ifstream file(statistics_);
  for (uint64_t& column : columns) file >> column;

  const uint64_t ended = columns[kReads] + columns[kWrites] + columns[kTrims];
  const uint64_t spent = columns[kReadTime] + columns[kWriteTime] + columns[kTrimTime];
  Activity activity;
  activity.wrote = std::exchange(writes_, columns[kWrites]) != columns[kWrites];
  if (ended == ended_) {
    (columns[kInFlight] > 0 ? activity.stuck : activity.idle) = true;
  } else if (ended > ended_ && spent > spent_milliseconds_) {
    activity.mean_latency = std::chrono::milliseconds((spent - spent_milliseconds_) / (ended - ended_));
  }
  ended_ = ended;
  spent_milliseconds_ = spent;
  return activity;
}

void DeviceWatch::probe() const {
  // Nobody joins the thread, because its read can wait for as long as the server does.
  if (!probing.exchange(true)) std::thread(read_first_block, device_).detach();
}

}  // namespace logdisk::client
