// The base that somebody on this machine has agreed to for an image. It is kept outside the image, where the image's
// maker cannot write, and under a name that a copy of the image does not share.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace logdisk {

struct BaseRecord {
  std::string source;
  int64_t modified_nanoseconds = 0;  // As in BaseItem.

  friend bool operator==(const BaseRecord&, const BaseRecord&) = default;
};

// The user's own record, or else root's.
std::optional<BaseRecord> recorded_base(uint64_t store_id, uint64_t image_id);
// A failure is only logged.
void record_base(uint64_t store_id, uint64_t image_id, const BaseRecord& record);
void drop_base_record(uint64_t store_id, uint64_t image_id);

}  // namespace logdisk
