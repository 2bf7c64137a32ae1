#include "engine/lookup.h"

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/base.h"
#include "engine/tables/timeline.h"

namespace logdisk {
namespace {

void resolve_all(Core& core, View view, BlockList lbas, std::vector<Mapping>& mappings) REQUIRES(engine_lock) {
  const auto [first, end] = lbas.bounds();
  require_within(core, view.volume, byte_offset(first), (end - first) * kBlockBytes);
  require_view(core, view);
  mappings.resize(lbas.size());
  for (size_t i = 0; i < lbas.size(); ++i) mappings[i] = core.tables.resolve(view, lbas[i]);
}

}  // namespace

Timeline& require_volume(const Core& core, VolumeId volume) {
  Timeline* timeline = core.tables.timelines.find(volume);
  if (timeline == nullptr || timeline->deleted != 0) throw Error(EIO, "the volume has been deleted");
  return *timeline;
}

void require_view(const Core& core, View view) {
  const Timeline& timeline = require_volume(core, view.volume);
  if (!view.is_live() && timeline.catalog.find(view.epoch) == nullptr) {
    throw Error(EIO, "the recovery point was dropped to make room; name a point to keep it");
  }
  // A tree that was left half changed may give any answer, and named volumes lie in one.
  if (core.past_in_doubt && (view != kLive || core.tables.is_restoring(kMainDisk))) {
    throw Error(EIO, "{} cannot be read after a failure: {}; restart the server", view.volume ? "volumes" : "the past",
                core.log.failure());
  }
}

const std::shared_ptr<Base>& require_base(const Core& core) {
  if (!core.base) throw Error(kBaseError, "the image has a base, which was not given; serve it with base=");
  return core.base;
}

void require_within(const Core& core, VolumeId volume, uint64_t offset, uint64_t bytes) {
  const uint64_t size = core.tables.timelines.size_of(require_volume(core, volume)).blocks * kBlockBytes;
  if (offset > size || bytes > size - offset) {
    throw Error(EINVAL, "{} bytes at offset {} lie beyond the disk's {} bytes", bytes, offset, size);
  }
}

std::vector<Mapping> look_up(Core& core, Lock& lock, View view, BlockList lbas) {
  std::vector<Mapping> mappings;
  core.tables.pages.load(lock, [&]() REQUIRES(engine_lock) { resolve_all(core, view, lbas, mappings); });
  core.tables.evict();
  return mappings;
}

std::optional<std::vector<Mapping>> look_up_if_loaded(Core& core, View view, BlockList lbas) {
  std::vector<Mapping> mappings;
  if (core.tables.pages.rehearse([&]() REQUIRES(engine_lock) { resolve_all(core, view, lbas, mappings); })) {
    return mappings;
  }
  return std::nullopt;
}

Lba skip_unmapped(Core& core, Lock& lock, View view, Lba from, Lba end) {
  Lba next;
  core.tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
    require_view(core, view);
    next = core.tables.skip_unmapped(view, from, end);
  });
  return next;
}

}  // namespace logdisk
