// The base of a lazily restored image: one edition in a replica, which a hold keeps.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "engine/base/clock.h"
#include "engine/format/format.h"
#include "engine/store/base.h"
#include "replica/source.h"

namespace logdisk::replica {

// It makes no request yet. `source` has no location if nobody on this host has agreed to one.
// Once the source has proved right, it calls `opened`, and puts the hold in the name of `holder` if that is missing.
std::shared_ptr<Base> make_restored_base(const BaseItem& item, Source source, Clock& clock, std::string holder,
                                         std::function<void()> opened);

}  // namespace logdisk::replica
