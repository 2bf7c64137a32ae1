#include "cli/session.h"

#include <cerrno>
#include <cstdint>
#include <memory>
#include <string>

#include "cli/terminal.h"
#include "control/channel.h"
#include "control/json.h"
#include "control/service.h"
#include "control/session.h"
#include "disk/disk.h"
#include "disk/image.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/units.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

class LocalSession : public Session {
 public:
  LocalSession(const std::string& image, Access access) : disk_(LockedImage(image, {access}), {}), service_(disk_) {}

  Reply call(const Json& request, const Progress& progress) override {
    Reply reply = service_.call(request, progress);
    // A session that changes the image makes only one request, so stop now, which makes the change durable.
    if (disk_.active()) disk_.stop();
    return reply;
  }

 private:
  Disk disk_;
  Service service_;
};

Json ask_once(const std::string& image, Access access, const Json& request, const char* label) {
  const std::unique_ptr<Session> session = open_session(image, access);
  if (label == nullptr) return session->call(request, ignore_progress).result;
  ProgressBar bar(label);
  return session->call(request, bar.callback()).result;
}

}  // namespace

std::unique_ptr<Session> open_session(const std::string& image, Access access) {
  return retry_while_busy([&]() -> std::unique_ptr<Session> {
    try {
      return std::make_unique<LocalSession>(image, access);
    } catch (const Error& error) {
      if (std::unique_ptr<Session> server = error.code() == EBUSY ? connect_to_server(image) : nullptr) return server;
      throw;
    }
  });
}

Json ask(const std::string& image, Access access, const Json& request, const char* label) {
  // A server may stop in the middle of a request. A read-only request is then retried with whoever has the image next.
  for (int retries = access == Access::kRead ? 2 : 0;; --retries) {
    try {
      return ask_once(image, access, request, label);
    } catch (const Error& error) {
      if (error.code() != ECANCELED || retries == 0) throw;
    }
  }
}

const std::string& as_name(const std::string& text) {
  if (Json::parse(to_text(text)) != text) throw Error(EINVAL, "the name is not UTF-8; check the terminal's encoding");
  return text;
}

std::string size_text(const Json& bytes) { return format_size(bytes.get<uint64_t>()); }

}  // namespace logdisk
