#include "engine/lookup.h"

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"

namespace logdisk {
namespace {

void resolve_all(Core& core, Epoch view, BlockList lbas, std::vector<Mapping>& mappings) REQUIRES(engine_lock) {
  const auto [first, end] = lbas.bounds();
  require_within(core, byte_offset(first), (end - first) * kBlockBytes);
  require_view(core, view);
  mappings.resize(lbas.size());
  for (size_t i = 0; i < lbas.size(); ++i) mappings[i] = core.tables.resolve(view, lbas[i]);
}

}  // namespace

void require_view(const Core& core, Epoch view) {
  if (view != kLive && core.tables.catalog.find(view) == nullptr) {
    throw Error(EIO, "the recovery point was dropped to make room; name a point to keep it");
  }
  if (core.past_in_doubt && (view != kLive || core.tables.totals.restoring)) {
    throw Error(EIO, "the past cannot be read after a failure: {}; restart the server", core.log.failure());
  }
}

void require_within(const Core& core, uint64_t offset, uint64_t bytes) {
  const Geometry& geometry = core.geometry;
  if (offset > geometry.disk_bytes() || bytes > geometry.disk_bytes() - offset) {
    throw Error(EINVAL, "{} bytes at offset {} lie beyond the disk's {} bytes", bytes, offset, geometry.disk_bytes());
  }
}

std::vector<Mapping> look_up(Core& core, Lock& lock, Epoch view, BlockList lbas) {
  std::vector<Mapping> mappings;
  core.tables.pages.load(lock, [&]() REQUIRES(engine_lock) { resolve_all(core, view, lbas, mappings); });
  core.tables.evict();
  return mappings;
}

std::optional<std::vector<Mapping>> look_up_if_loaded(Core& core, Epoch view, BlockList lbas) {
  std::vector<Mapping> mappings;
  if (core.tables.pages.rehearse([&]() REQUIRES(engine_lock) { resolve_all(core, view, lbas, mappings); })) {
    return mappings;
  }
  return std::nullopt;
}

Lba skip_unmapped(Core& core, Lock& lock, Epoch view, Lba from, Lba end) {
  Lba next;
  core.tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
    require_view(core, view);
    next = core.tables.skip_unmapped(view, from, end);
  });
  return next;
}

}  // namespace logdisk
