// Finds copies of damaged blocks in the replica. It reads on its own, so it waits for no upload. Private to disk/.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <utility>

#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/healer.h"
#include "replica/archive.h"
#include "replica/head.h"
#include "replica/source.h"

namespace logdisk {

class ReplicaHealer final : public Healer {
 public:
  // It touches neither the replica nor its key before a block is damaged.
  ReplicaHealer(replica::Source source, Clock& clock, bool may_rewrite)
      : source_(std::move(source)), clock_(clock), may_rewrite_(may_rewrite) {}

  bool find_copy(const Wanted& wanted, Block& copy, const std::function<bool()>& is_right) override;
  [[nodiscard]] bool may_rewrite() const override { return may_rewrite_; }

 private:
  bool look_up(const Wanted& wanted, Block& copy, const std::function<bool()>& is_right) REQUIRES(mutex_);

  const replica::Source source_;
  Clock& clock_;
  const bool may_rewrite_;
  Mutex mutex_;
  std::unique_ptr<replica::Archive> archive_ GUARDED_BY(mutex_);
  std::optional<replica::Head> head_ GUARDED_BY(mutex_);
  // Readings of Clock::elapsed().
  Duration head_read_ GUARDED_BY(mutex_){};
  Duration resting_until_ GUARDED_BY(mutex_){};
};

}  // namespace logdisk
