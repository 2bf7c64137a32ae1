// Finds an image's base, and keeps the host's record of where a lazy restore came from. Private to disk/.
#pragma once

#include <cstdint>
#include <memory>

#include "disk/settings.h"
#include "engine/base/clock.h"
#include "engine/format/format.h"
#include "engine/store/annex.h"
#include "engine/store/base.h"
#include "replica/source.h"

namespace logdisk {

// The record names the hold too, since the image forgets that once it is whole.
void remember_restore(Annex& annex, uint64_t image_id, const replica::Source& source, uint64_t hold);
// Drops the record of any kind of base.
void forget_base(Annex& annex, uint64_t image_id);

// Null for an image without a base, unless a crash left the hold of its lazy restore. Then it is a base that can only
// be released. Nothing is opened yet.
std::shared_ptr<Base> find_base(const BaseItem& item, uint64_t image_id, Annex& annex, Clock& clock,
                                const Settings& settings);

}  // namespace logdisk
