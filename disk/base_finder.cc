#include "disk/base_finder.h"

#include <fmt/core.h>

#include <cstdint>
#include <memory>
#include <sstream>
#include <string>

#include "disk/replica_settings.h"
#include "replica/restored_base.h"

namespace logdisk {
namespace {

struct RestoreRecord {
  replica::Source source;
  uint64_t hold = 0;  // Zero if there is no record, or it is that of another kind of base.
};

RestoreRecord recall_restore(Annex& annex, uint64_t image_id) {
  RestoreRecord found;
  std::istringstream lines(annex.recall(Annex::Memo::kBase, image_id));
  std::getline(lines, found.source.location);
  std::getline(lines, found.source.key_path);
  std::string label;
  return lines >> label >> found.hold && label == "hold" ? found : RestoreRecord();
}

replica::Source choose_source(replica::Source recorded, const Settings& settings) {
  const ReplicaSettings& given = settings.replica;
  if (!settings.base.empty())
    return {replica::parse_location(settings.base), given.source.key_path, given.source.bucket};
  // Beside another replica=, the key is that one's.
  if (given.has_key && (!given.is_set() || given.source.location == recorded.location))
    recorded.key_path = given.source.key_path;
  recorded.bucket = given.source.bucket;
  return recorded;
}

}  // namespace

void remember_restore(Annex& annex, uint64_t image_id, const replica::Source& source, uint64_t hold) {
  annex.remember(Annex::Memo::kBase, image_id, fmt::format("{}\n{}\nhold {}", source.location, source.key_path, hold));
}

void forget_base(Annex& annex, uint64_t image_id) {
  annex.remember(Annex::Memo::kBase, image_id, {});
  // Root's record is there for every user, who can only hide it.
  if (recall_restore(annex, image_id).hold != 0) annex.remember(Annex::Memo::kBase, image_id, "released");
}

std::shared_ptr<Base> find_base(const BaseItem& item, uint64_t image_id, Annex& annex, Clock& clock,
                                const Settings& settings) {
  const bool has_base = item.size.blocks > 0;
  if (has_base && item.restored.replica_id == 0) return annex.find_base(item, image_id, settings.base);
  RestoreRecord record = recall_restore(annex, image_id);
  if (!has_base) {
    if (record.hold == 0) return nullptr;
    record.source.bucket = settings.replica.source.bucket;
    return replica::make_restored_base({.restored = {.hold = record.hold}}, record.source, clock, "", [] {});
  }
  const replica::Source source = choose_source(record.source, settings);
  BaseItem own = item;
  own.restored.hold ^= annex.store_id();
  return replica::make_restored_base(
      own, source, clock, "the lazy image " + annex.image_name(),
      [&annex, image_id, source, hold = own.restored.hold] { remember_restore(annex, image_id, source, hold); });
}

}  // namespace logdisk
