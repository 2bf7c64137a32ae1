// The blocks that are known to be damaged. A block leaves the list when it dies, or reads well after all.
// The list has a fixed size, so no method allocates or throws. The engine's lock guards it.
#pragma once

#include <cstdint>

#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {

class KnownDamage {
 public:
  using Item = DamageList::Item;

  explicit KnownDamage(const DamageList& saved);

  // These two return whether the list changed.
  bool add(Item block);
  bool remove(Item block) { return list_.count > 0 && remove_if_listed(block); }
  // The cleaner copies a corrupt block as it is, so the copy is damaged too.
  void follow_move(Item block, Pba destination);

  // How often a block did not fit in the list. A check reads this as it begins, and passes it to end_check().
  [[nodiscard]] uint64_t left_out() const { return left_out_; }
  // A check has met every damaged block, so the list is complete unless one was left out meanwhile.
  void end_check(uint64_t left_out_before) { list_.more = left_out_ != left_out_before ? 1 : 0; }

  [[nodiscard]] bool in_tables() const { return list_.tables != 0; }
  void set_in_tables(bool damaged) { list_.tables = damaged ? 1 : 0; }

  [[nodiscard]] const DamageList& list() const { return list_; }

 private:
  Item* find(Item block);
  bool remove_if_listed(Item block);

  DamageList list_;
  uint64_t left_out_ = 0;
};

}  // namespace logdisk
