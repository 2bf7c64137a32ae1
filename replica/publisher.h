// The writer's side of a replica: claims it, puts its heads in turn, and removes what they no longer need.
//
// Head N+1 is put only if it is absent, so of two writers that have head N, one fails. After any error, what the
// replica has is unknown: read its newest head, and claim that. One thread at a time may use it.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <utility>

#include "engine/base/error.h"
#include "replica/archive.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/pack_writer.h"

namespace logdisk::replica {

// The code of the error for a replica that another writer has.
inline constexpr int kNotOurs = ESTALE;

class Publisher {
 public:
  using Listener = std::function<void(const Head&)>;
  // The part of the ledger's doubt that is dead, but not worth collecting while readers keep the packs up to `held`.
  struct Withheld {
    uint64_t bytes = 0;
    PackId held;
  };

  // `published` is called with each head that is known to be in the replica.
  Publisher(Archive& archive, const Limits& limits, Listener published)
      : archive_(archive), limits_(limits), published_(std::move(published)) {}

  // Puts `newest` again, in a term of its own. Returns false if another head came first.
  bool claim(Head newest, uint64_t writer);
  // Whether the service refused to put the claim twice.
  [[nodiscard]] bool is_fenced() const { return fenced_; }
  // Puts `head` as the next. All that it names must have been uploaded.
  void publish();
  // Throws kNotOurs unless the last head that was put is the replica's newest.
  void require_newest() { list_heads(); }

  // Removes the packs of uploads that never got their head. Call it right after claim().
  void remove_orphans();
  // Removes the old heads, and returns the pack up to which readers keep all. Call it right after publish().
  PackId sweep_heads();
  void sweep_if_due();
  // Finds out now, rather than at the next sweep, whether readers have gone.
  void look_for_holds();

  PackWriter make_pack_writer() { return {archive_, limits_, last_pack_}; }
  [[nodiscard]] PackId last_pack() const { return last_pack_; }
  [[nodiscard]] Archive& archive() const { return archive_; }
  [[nodiscard]] const Limits& limits() const { return limits_; }

  Head head;  // The next to be put.
  Withheld withheld;

 private:
  std::map<uint64_t, uint64_t> list_heads();
  [[nodiscard]] Error displaced() const;

  Archive& archive_;
  const Limits& limits_;
  Listener published_;
  PackId last_pack_;
  bool fenced_ = true;
};

}  // namespace logdisk::replica
