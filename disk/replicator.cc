#include "disk/replicator.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <exception>
#include <string>
#include <utility>

#include "disk/replica_damage.h"
#include "disk/replica_pass.h"
#include "disk/replica_round.h"
#include "disk/replica_shipment.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "replica/bucket.h"
#include "replica/format.h"

namespace logdisk {
namespace {

// A server starts whether or not its replica answers.
constexpr std::chrono::milliseconds kProbeTime(1500);
// Each collection that may not delete leaves another copy of the index.
constexpr Duration kFirstCollectingRest = std::chrono::minutes(10);
constexpr Duration kLongestCollectingRest = std::chrono::hours(24);

}  // namespace

Replicator::Replicator(OpenImage& image, ReplicaSettings chosen)
    : settings(std::move(chosen)),
      image_(image),
      engine_(image.engine),
      archive_(settings.source, engine_.clock(), {settings.bytes_per_second}),
      status_{settings.source.location, !settings.source.key_path.empty()},
      current_at_(engine_.clock().elapsed()) {
  note_damage(recall_damage(image_.annex(), engine_.image_id(), settings.source.location));
}

template <class Work>
auto Replicator::guarded(Work work) {
  try {
    return work();
  } catch (const std::exception& error) {
    // A bad head stops everything, but only until it is put back.
    if (const auto* ours = dynamic_cast<const Error*>(&error); is_claimed_ && code_of(error) == replica::kObjectError) {
      set_damage(std::string(ours->cause()));
    } else if (code_of(error) != ECANCELED) {
      note_error(error.what());
    }
    is_claimed_ = false;
    damaged_runs_.reset();
    collector_.reset();
    publisher_.reset();
    if (code_of(error) == EIO) ++failed_reads_;
    throw;
  }
}

void Replicator::probe() {
  set_deadline(engine_.clock().elapsed() + kProbeTime);
  try {
    claim_.require_ours(archive_, archive_.newest_head());
  } catch (const Error& error) {
    if (error.code() == replica::kNotOurs || error.code() == EKEYREJECTED || error.code() == ENOTDIR) throw;
  }
  set_deadline(Duration::max());
  archive_.link.reconnect();
}

void Replicator::connect() {
  if (publisher_) return;
  image_.allow_writing();
  // This reads the credentials again, which may have been renewed.
  archive_.link.reconnect();
  publisher_.emplace(archive_, settings.limits, [this](const replica::Head& head) { note_head(head); });
  claim_.claim(*publisher_);
  is_claimed_ = true;
  // It has been begun anew.
  if (publisher_->head.runs.empty() && !damage().empty()) set_damage("");
  const MutexLock lock(mutex_);
  if (status_.fenced.has_value()) return;
  status_.fenced = publisher_->is_fenced();
  if (status_.newest_point) {
    const std::chrono::milliseconds age = engine_.clock().wall() - *status_.newest_point;
    current_at_ = engine_.clock().elapsed() - std::clamp<std::chrono::milliseconds>(age, {}, std::chrono::years(100));
  }
  if (publisher_->is_fenced()) return;
  log(LogLevel::kWarning, fmt::format("the replica '{}' ignores If-None-Match, so two servers that write to it at once "
                                      "could spoil it; see that only one does",
                                      settings.source.location));
}

bool Replicator::has_news() {
  const Lock lock(engine_.mutex());
  return !backlog_.find_news(publisher_->head).empty();
}

// How many of the first runs an upload must not merge.
size_t Replicator::fixed_runs() {
  const size_t runs = publisher_->head.runs.size();
  damaged_runs_ = damage().empty() ? std::nullopt : std::optional(std::min(damaged_runs_.value_or(runs), runs));
  return damaged_runs_.value_or(collector_ ? collector_->own_runs() : 0);
}

bool Replicator::send(const Pause& pause) {
  return guarded([&] {
    connect();
    const Duration start = engine_.clock().elapsed();
    if (!has_news()) {
      note_progress(true, start);
      return true;
    }
    {
      const MutexLock lock(mutex_);
      is_behind_ = true;
    }
    Shipment shipment(engine_, *publisher_, fixed_runs());
    const Sending sending{engine_, backlog_, *publisher_, shipment, failed_reads_ >= kRoundsPerDamage, pause};
    const bool is_whole = Round(image_, backlog_, sending, settings.keep).run();
    failed_reads_ = 0;
    note_progress(is_whole, start);
    publisher_->sweep_if_due();
    return is_whole;
  });
}

void Replicator::confirm() {
  guarded([&] {
    connect();
    publisher_->require_newest();
    publisher_->look_for_holds();
  });
  collecting_resumes_ = {};
  if (const std::string problem = damage(); !problem.empty()) throw Error(replica::kObjectError, "{}", problem);
}

bool Replicator::wants_collecting() const {
  return publisher_ && damage().empty() && engine_.clock().elapsed() >= collecting_resumes_ &&
         (collector_ || replica::Collector::is_due(*publisher_));
}

bool Replicator::collect() {
  if (!wants_collecting()) return false;
  damaged_runs_.reset();
  try {
    guarded([&] {
      if (!collector_) collector_.emplace(*publisher_);
      if (!collector_->step()) collector_.reset();
      note_head(publisher_->head);
    });
    if (!collector_) collecting_rest_ = {};
  } catch (const Error& error) {
    if (error.code() != EREMOTEIO) throw;
    collecting_rest_ = std::clamp(2 * collecting_rest_, kFirstCollectingRest, kLongestCollectingRest);
    collecting_resumes_ = engine_.clock().elapsed() + collecting_rest_;
    log(LogLevel::kWarning, fmt::format("dead data stays in the replica for now: {}", error.what()));
  }
  return true;
}

void Replicator::note_head(const replica::Head& head) {
  const MutexLock lock(mutex_);
  status_.points = head.instants.size();
  status_.stored_bytes = head.ledger.stored;
  if (!head.instants.empty()) status_.newest_point = replica::as_time(head.instants.back().time);
}

void Replicator::note_error(const std::string& message) {
  const MutexLock lock(mutex_);
  ++status_.errors;
  status_.failing = is_behind_ = true;
  status_.last_error = message;
  status_.last_error_time = engine_.clock().wall();
}

void Replicator::note_progress(bool is_current, Duration as_of) {
  if (!is_current) {
    return note_error(
        "an upload made no point, since clients overwrote more meanwhile than the store could keep; if the lag grows, "
        "use `logdisk resize --store-size`, or raise replica-rate=");
  }
  const MutexLock lock(mutex_);
  status_.failing = is_behind_ = !damage_.empty();
  if (damage_.empty()) {
    current_at_ = as_of;
  } else {
    status_.last_error = damage_;
  }
}

std::string Replicator::damage() const {
  const MutexLock lock(mutex_);
  return damage_;
}

void Replicator::set_damage(const std::string& problem) {
  remember_damage(image_.annex(), engine_.image_id(), settings.source.location, problem);
  note_damage(problem);
}

void Replicator::note_damage(const std::string& problem) {
  const std::string message =
      problem.empty()
          ? ""
          : fmt::format(
                "{}; put it back and run `logdisk replica verify` on the image, or give the server a new replica",
                problem);
  if (!problem.empty()) note_error(message);
  const MutexLock lock(mutex_);
  damage_ = message;
}

ReplicaStatus Replicator::status() const {
  const Lock engine_held(engine_.mutex());
  const MutexLock lock(mutex_);
  ReplicaStatus status = status_;
  if (is_behind_ || !engine_.cuts().changed().empty()) status.lag = engine_.clock().elapsed() - current_at_;
  const replica::LinkFigures figures = archive_.link.figures();
  status.sent_bytes = figures.sent_bytes;
  status.received_bytes = figures.received_bytes;
  status.requests = figures.requests;
  return status;
}

}  // namespace logdisk
