// The host's record of a bad object in an image's replica, so that a restart does not forget it. Private to disk/.
#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string>

#include "engine/store/annex.h"
#include "replica/source.h"

namespace logdisk {

// Empty if none is known at that location.
inline std::string recall_damage(Annex& annex, uint64_t image_id, const std::string& location) {
  const std::string record = annex.recall(Annex::Memo::kReplicaDamage, image_id);
  const std::string first_line = replica::canonical_location(location) + '\n';
  return record.starts_with(first_line) ? record.substr(first_line.size()) : "";
}

// An empty `problem` drops the record.
inline void remember_damage(Annex& annex, uint64_t image_id, const std::string& location, const std::string& problem) {
  annex.remember(Annex::Memo::kReplicaDamage, image_id,
                 problem.empty() ? "" : fmt::format("{}\n{}", replica::canonical_location(location), problem));
}

}  // namespace logdisk
