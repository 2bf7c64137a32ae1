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
#include "replica/link.h"

namespace logdisk::replica {

struct ListedHold {
  uint64_t id;
  HoldItem item;
};

// Those that have not expired. One that cannot be opened keeps everything. `expired` gets the names of the others.
std::vector<ListedHold> list_holds(Archive& archive, std::vector<std::string>* expired = nullptr);
// Puts a hold that lasts until it is removed. `holder` is for people to read.
void put_lasting_hold(Archive& archive, uint64_t id, const Head& head, const std::string& holder);
bool has_hold(Link& link, uint64_t id);
// It needs no key. It throws if the whole replica is away, since that may come back with the hold.
void remove_lasting_hold(Link& link, uint64_t id);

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

 private:
  explicit HeldHead(Archive& archive);
  // Returns false if the replica refuses it.
  bool put();

  Archive& archive_;
  Head head_;
  const uint64_t id_;
  HoldItem item_{};
  bool placed_ = false;
  std::string refusal_;
  Duration renewed_{};
};

}  // namespace logdisk::replica
