import java.net.URI;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;

/** Reads an enum array on each connection of a pool in turn until it is stopped, and prints a line of JSON for each read. */
public class Read {
  public static void main(String[] args) throws Exception {
    URI url = new URI(System.getenv("DATABASE_URL"));
    String[] login = url.getUserInfo().split(":", 2);
    String address = "jdbc:postgresql://" + url.getHost() + ":" + url.getPort() + url.getPath();
    List<Connection> pool = new ArrayList<>();
    while (pool.size() < Integer.parseInt(args[1])) pool.add(DriverManager.getConnection(address, login[0], login[1]));
    while (true) {
      for (Connection connection : pool) read(connection, args[0].replace("$1", "?"));
      Thread.sleep(Integer.parseInt(args[2]));
    }
  }

  static void read(Connection connection, String query) throws Exception {
    try (PreparedStatement statement = connection.prepareStatement(query)) {
      statement.setArray(1, connection.createArrayOf("perm", new String[] {"view", "edit"}));
      ResultSet row = statement.executeQuery();
      row.next();
      Object[] perms = (Object[]) row.getArray(2).getArray();
      List<String> quoted = Arrays.stream(perms).map(perm -> "\"" + perm + "\"").toList();
      System.out.printf("{\"server\": \"%s\", \"perms\": %s}%n", row.getString(1), quoted);
    }
  }
}
