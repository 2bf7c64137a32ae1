#include "engine/tables/known_damage.h"

#include <algorithm>
#include <cstddef>
#include <span>
#include <utility>

#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {

KnownDamage::KnownDamage(const DamageList& saved) : list_(saved) {
  list_.count = static_cast<uint32_t>(std::min<size_t>(list_.count, list_.items.size()));
}

bool KnownDamage::add(Item block) {
  if (find(block) != nullptr) return false;
  if (list_.count == list_.items.size()) {
    ++left_out_;
    return std::exchange(list_.more, 1) == 0;
  }
  list_.items[list_.count++] = {block_of(block.lba), block.place};
  return true;
}

void KnownDamage::follow_move(Item block, Pba destination) {
  if (Item* listed = find(block)) listed->place = destination;
}

KnownDamage::Item* KnownDamage::find(Item block) {
  const std::span listed(list_.items.data(), list_.count);
  const auto found = std::ranges::find(listed, Item{block_of(block.lba), block.place});
  return found != listed.end() ? &*found : nullptr;
}

bool KnownDamage::remove_if_listed(Item block) {
  Item* listed = find(block);
  if (listed == nullptr) return false;
  Item& last = list_.items[--list_.count];
  *listed = last;
  last = {};
  return true;
}

}  // namespace logdisk
