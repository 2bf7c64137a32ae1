// What a user can choose about a replica.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "engine/base/clock.h"
#include "replica/pack_writer.h"
#include "replica/source.h"

namespace logdisk {

struct ReplicaSettings {
  replica::Source source;  // Without a location, there is no replica.
  Duration interval = std::chrono::seconds(10);
  Duration keep = std::chrono::days(30);
  uint64_t bytes_per_second = 0;  // Zero for no cap.
  bool takeover = false;          // Whether to become the writer of a replica that another image has.
  replica::Limits limits;
  // Which parameters were given, besides replica=.
  bool has_key = false;
  bool has_tuning = false;

  [[nodiscard]] bool is_set() const { return !source.location.empty(); }
  // Takes a plugin parameter. Returns false for an unknown key, and throws EINVAL for a bad value.
  bool set(std::string_view key, std::string_view value);
  // Throws EINVAL unless the parameters suit each other. A key by itself may be for a lazily restored image.
  void validate() const;

  // What a host keeps on record, so that commands find the replica of an image that is not served.
  [[nodiscard]] std::string record() const;
  static ReplicaSettings of_record(const std::string& record);
};

}  // namespace logdisk
