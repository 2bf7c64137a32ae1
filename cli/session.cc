#include "cli/session.h"

#include "cli/terminal.h"
#include "disk/channel.h"
#include "disk/units.h"

namespace logdisk {
namespace {

class LocalSession : public Session {
 public:
  LocalSession(const std::string& image, Access access)
      : disk_(open_store(image, {access}), image, {}), service_(disk_) {}

  Reply call(const Json& request, const Progress& progress) override {
    Reply reply = service_.call(request, progress);
    // A session that changes the image makes one request.
    if (disk_.volume().active()) disk_.stop();
    return reply;
  }

 private:
  Disk disk_;
  Service service_;
};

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
  if (label == nullptr) return open_session(image, access)->call(request, ignore_progress).result;
  const std::unique_ptr<Session> session = open_session(image, access);
  ProgressBar bar(label);
  return session->call(request, bar.callback()).result;
}

const std::string& as_name(const std::string& text) {
  if (Json::parse(to_text(text)) != text) throw Error(EINVAL, "the name is not UTF-8; check the terminal's encoding");
  return text;
}

std::string size_text(const Json& bytes) { return format_size(bytes.get<uint64_t>()); }

}  // namespace logdisk
