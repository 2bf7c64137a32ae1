// Keeps a writer from removing what a reader needs.
//
// A reader puts its hold and then reads the newest head. A writer puts a head, then lists the holds, and then removes
// what that head does not need. So either the writer sees the hold, or the reader has a head that needs none of it.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "engine/base/clock.h"
#include "replica/archive.h"
#include "replica/format.h"
#include "replica/head.h"

namespace logdisk::replica {

struct ListedHold {
  uint64_t id;
  HoldItem item;
};

// Those that have not expired. One that cannot be opened keeps everything. `expired` gets the names of the others.
std::vector<ListedHold> list_holds(Archive& archive, std::vector<std::string>* expired = nullptr);
void remove_hold(Archive& archive, uint64_t id);

// The newest head, held for as long as this object lives. If the process dies, the hold expires within a day.
class HeldHead {
 public:
  // If the replica cannot be written, it goes on without a hold. `holder` is for people to read.
  HeldHead(Archive& archive, const std::string& holder);
  HeldHead(const HeldHead&) = delete;
  HeldHead& operator=(const HeldHead&) = delete;
  ~HeldHead();

  [[nodiscard]] const Head& head() const { return head_; }
  // Call it now and then. It makes a request only once an hour.
  void renew();
  // Throws if it goes without a hold.
  void require_placed() const;
  // Makes the hold last until remove_hold() is called with lasting_id(), once keep() has been called.
  void make_lasting();
  [[nodiscard]] uint64_t lasting_id() const { return lasting_id_; }
  void keep() { placed_ = false; }

 private:
  explicit HeldHead(Archive& archive);
  void put();

  Archive& archive_;
  Head head_;
  uint64_t id_;
  const uint64_t lasting_id_;
  HoldItem item_{};
  bool placed_ = false;
  std::string refusal_;
  Duration renewed_{};
};

}  // namespace logdisk::replica
