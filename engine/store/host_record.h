// The base or the replica that somebody on this machine has agreed to for an image. It is kept outside the image, where
// the image's maker cannot write, and under a name that a copy of the image does not share.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace logdisk {

struct HostRecord {
  std::string text;                  // Where it is.
  int64_t modified_nanoseconds = 0;  // As in BaseItem.

  friend bool operator==(const HostRecord&, const HostRecord&) = default;
};

// The user's own record, or else root's.
std::optional<HostRecord> read_host_record(uint64_t store_id, uint64_t image_id);
// A failure is only logged, with the `parameter` that makes up for it.
void write_host_record(uint64_t store_id, uint64_t image_id, const HostRecord& record, std::string_view parameter);
void drop_host_record(uint64_t store_id, uint64_t image_id);

}  // namespace logdisk
