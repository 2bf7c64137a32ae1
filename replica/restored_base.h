// The base of a lazily restored image: one edition in a replica, which a hold keeps.
#pragma once

#include <functional>
#include <memory>

#include "engine/base/clock.h"
#include "engine/format/format.h"
#include "engine/store/base.h"
#include "replica/source.h"

namespace logdisk::replica {

// It makes no request yet. `source` has no location if nobody on this host has agreed to one.
// `opened` is called once the source has proved right.
std::shared_ptr<Base> make_restored_base(const BaseItem& item, Source source, Clock& clock,
                                         std::function<void()> opened);

}  // namespace logdisk::replica
