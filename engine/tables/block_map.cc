#include "engine/tables/block_map.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"

namespace logdisk {
namespace {

constexpr size_t kMapNodesAhead = 16;

}  // namespace

std::optional<Mapping> BlockMap::get_if_loaded(Lba lba) {
  const uint64_t missed = pages_.misses();
  const Mapping mapping = get(lba);
  return pages_.misses() == missed ? std::optional(mapping) : std::nullopt;
}

void BlockMap::set(Lba lba, const Mapping& mapping) {
  if (!mapping.place() && !timelines_.has_origin(lba)) return erase(lba);
  const Mapping kept = mapping.place() ? mapping : Mapping::of({}, {}, Epoch{1});
  if (volume_of(lba) == kMainDisk) {
    in_array(lba) = kept;
    return;
  }
  if (!has_slot(lba)) ++timelines_.of(lba).map_items;
  tree.put({lba, kept});
}

void BlockMap::erase(Lba lba) {
  if (volume_of(lba) == kMainDisk) {
    in_array(lba) = {};
  } else if (has_slot(lba)) {
    tree.erase(lba);
    uint64_t& items = timelines_.of(lba).map_items;
    items = excess(items, 1);
  }
}

void BlockMap::touch_for_erase(Lba lba) {
  if (volume_of(lba) != kMainDisk) tree.touch_for_erase(lba);
}

std::vector<MapItem> BlockMap::items_in(Lba first, Lba end) {
  std::vector<MapItem> items;
  if (volume_of(first) != kMainDisk) {
    tree.visit({first, end - 1}, [&](const MapItem& item) {
      items.push_back(item);
      return true;
    });
    return items;
  }
  for (Lba lba = first; lba < end; ++lba) {
    if (const Mapping mapping = stored(lba); mapping.birth || mapping.place()) items.push_back({lba, mapping});
  }
  return items;
}

std::vector<MapItem> BlockMap::items_from(Lba first, size_t most) {
  std::vector<MapItem> items;
  tree.visit({first, {UINT64_MAX}, 0, kMapNodesAhead}, [&](const MapItem& item) {
    items.push_back(item);
    return items.size() < most;
  });
  return items;
}

std::optional<Lba> BlockMap::owner(Pba place) {
  const Owner item = pages_.read(page_for(place)).as<PageOf<Owner>>()[place.value % kPerPage<Owner>];
  if (item.lba_plus_one == 0 || volume_of({item.lba_plus_one - 1}) == kEveryVolume) return std::nullopt;
  return Lba{item.lba_plus_one - 1};
}

void BlockMap::set_owner(Pba place, Lba lba) {
  pages_.edit(page_for(place)).as<PageOf<Owner>>()[place.value % kPerPage<Owner>] = {lba.value + 1};
}

Lba BlockMap::skip_unmapped(Lba from, Lba end) {
  if (from >= end) return end;
  if (volume_of(from) != kMainDisk) {
    Lba next = end;
    tree.visit({from, end - 1, 0, kMapNodesAhead}, [&](const MapItem& item) {
      next = item.lba;
      return false;
    });
    return next;
  }
  const std::optional<PageId> page = pages_.next_present(page_for(from), page_for(end - 1) + 1);
  return page ? std::max(from, Lba{(*page - page_for(Lba{})) * kMappingsPerPage}) : end;
}

}  // namespace logdisk
